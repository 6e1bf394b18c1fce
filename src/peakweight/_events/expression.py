"""Expressions in Python or ROOT spelling, evaluated on columns. They are never executed.

The text is parsed to a syntax tree, and only the nodes handled here have a meaning. formulate is
not used because it rejects mixed spellings and binds `!` more loosely than ROOT does.
"""

from __future__ import annotations

import ast
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base import Array, InputError, suggestion
from . import functions as f

MAX_LENGTH, MAX_DEPTH, MAX_CHAIN = 10_000, 150, 50
_Lookup = Callable[[str], Array]
_Compiled = Callable[[_Lookup], Array]
_ROOT = {"&&": " and ", "||": " or ", "!": "~", "^": "**", "TMath::": "", "std::": ""}
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0, "kTRUE": 1.0, "kFALSE": 0.0}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def split_leaf(leaf: str) -> tuple[str, int | None]:
    """The column behind a leaf, and its index: `pt[0]` gives 0, `pt[#]` (the count) gives -1."""
    match = re.fullmatch(r"(.+)\[(\d+|#)\]", leaf)
    return (leaf, None) if not match else (match[1], -1 if match[2] == "#" else int(match[2]))


def _is_bitwise(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_truth(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_bitwise(node) and (_is_truth(node.right) or _is_truth(node.left))
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not | ast.Invert)
    return isinstance(node, ast.Compare | ast.BoolOp)


class Expression:
    """`names` lists what it reads: defined names, columns, and elements such as `pt[0]`."""

    def __init__(self, text: str) -> None:
        self.text, self.names = text, set[str]()
        self._quoted: dict[str, str] = {}
        if len(text) > MAX_LENGTH:
            raise self._error(f"longer than the limit of {MAX_LENGTH:,} characters")
        if "#" in re.sub("`[^`]*`", "", text):
            raise self._error("'#' has no meaning here; put comments outside the expression")
        source = re.sub(r"`[^`]+`|&&|\|\||!(?!=)|\^|TMath::|std::", self._respell, text)
        self._source = " ".join(source.split()).encode()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self._source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._error(f"cannot be parsed: {getattr(error, 'msg', error)}") from None
        self.evaluate = self._compile(tree.body, 0)

    def _respell(self, match: re.Match[str]) -> str:
        if match[0] in _ROOT:
            return _ROOT[match[0]]
        stand_in = f"_quoted_{len(self._quoted)}_"
        self._quoted[stand_in] = match[0][1:-1]
        return stand_in

    def _error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) < 120 else self.text[:117] + "..."
        return InputError(f"expression '{shown}': {problem}")

    def _name(self, node: ast.AST) -> str:
        parts = []
        while isinstance(node, ast.Attribute):  # a dot is part of a column's name
            parts.append(node.attr)
            node = node.value
        if not isinstance(node, ast.Name):
            raise self._error("only a name can be indexed, counted or called")
        return ".".join([self._quoted.get(node.id, node.id), *reversed(parts)])

    def _leaf(self, name: str) -> _Compiled:
        self.names.add(name)
        return lambda lookup: lookup(name)

    def _compile(self, node: ast.expr, depth: int) -> _Compiled:
        if depth > MAX_DEPTH:
            raise self._error(f"nested past the limit of {MAX_DEPTH} operations")

        def apply(operation: Callable[..., Any], *operands: ast.expr) -> _Compiled:
            parts = [self._compile(operand, depth + 1) for operand in operands]
            return lambda lookup: np.asarray(operation(*[part(lookup) for part in parts]))

        def on_numbers(operation: Callable[..., Any], *operands: ast.expr) -> _Compiled:
            return apply(lambda *x: operation(*map(f.number, x)), *operands)

        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return lambda _: f.number(value)
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda _: f.number(_CONSTANTS[name])
            case ast.Name() | ast.Attribute():
                return self._leaf(self._name(node))
            case ast.Subscript(value=column, slice=ast.Constant(value=int() as index)):
                return self._leaf(f"{self._name(column)}[{min(int(index), 10**9)}]")
            case ast.Call(func=ast.Name(id="count"), args=[column], keywords=[]):
                return self._leaf(f"{self._name(column)}[#]")
            case ast.Call(func=function, args=arguments, keywords=[]):
                return on_numbers(self._function(self._name(function), len(arguments)), *arguments)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return apply(f.negate, operand)
            case ast.UnaryOp(op=sign, operand=operand):
                return on_numbers(np.negative if isinstance(sign, ast.USub) else f.number, operand)
            case ast.BinOp(op=operator, left=left, right=right) if _is_bitwise(node):
                is_and = isinstance(operator, ast.BitAnd)
                if _is_truth(node):
                    return apply(f.both if is_and else f.either, left, right)
                on_bits = np.bitwise_and if is_and else np.bitwise_or
                return on_numbers(functools.partial(f.bitwise, on_bits), left, right)
            case ast.BinOp(op=operator, left=left, right=right) if type(operator) in _ARITHMETIC:
                return on_numbers(_ARITHMETIC[type(operator)], left, right)
            case ast.BoolOp(op=connective, values=values):
                join = f.both if isinstance(connective, ast.And) else f.either
                return apply(lambda *x: functools.reduce(join, x), *values)
            case ast.Compare(left=left, ops=tests, comparators=rest) if all(
                type(test) in _COMPARISONS for test in tests
            ):
                self._require_brackets([left, *rest])
                return on_numbers(functools.partial(_chained, tests), left, *rest)
        piece = self._source[node.col_offset : node.end_col_offset].decode()
        raise self._error(f"'{piece[:60]}' is not allowed in an expression")

    def _function(self, spelt: str, arguments: int) -> Callable[..., Any]:
        name = spelt.removeprefix("np.").lower()
        if name not in f.FUNCTIONS:
            raise self._error(f"unknown function '{spelt}'.{suggestion(name, f.FUNCTIONS)}")
        function, allowed = f.FUNCTIONS[name]
        if arguments not in allowed:
            raise self._error(f"{spelt} takes {' or '.join(map(str, allowed))} arguments")
        return function

    def _require_brackets(self, operands: list[ast.expr]) -> None:
        for node in filter(_is_bitwise, operands):
            before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
            if not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                raise self._error(
                    "& and | bind tighter than a comparison. Write (a > 1) & (b < 2), "
                    "or a > 1 && b < 2"
                )


def _chained(tests: list[ast.cmpop], *values: Array) -> Array:
    pairs = zip(tests, itertools.pairwise(values), strict=True)
    return functools.reduce(f.both, (f.compare(_COMPARISONS[type(t)], *ab) for t, ab in pairs))


parse = functools.lru_cache(maxsize=4096)(Expression)


class Scope:
    """Named definitions. Inside its own definition, a name means what it meant before."""

    def __init__(self, *layers: Mapping[str, str]) -> None:
        self.chains: dict[str, list[str]] = {}
        for layer in layers:
            for name, text in layer.items():
                parse(text)
                self.chains.setdefault(name, []).append(text)

    def reach(self, texts: Iterable[str]) -> tuple[set[str], dict[str, list[str]]]:
        """The leaves that these expressions read, and the definitions that they go through."""
        leaves: set[str] = set()
        used: dict[str, list[str]] = {}

        def visit(name: str, trail: tuple[str, ...]) -> None:
            if name in trail:
                raise InputError(f"define: {' -> '.join((*trail, name))} goes round in a circle")
            if len(trail) > MAX_CHAIN:
                raise InputError(f"define: '{name}' is past the limit of {MAX_CHAIN} levels")
            if name not in self.chains:
                leaves.add(name)
            elif name not in used:
                chain = self.chains[name]
                leaves.update({name} & parse(chain[0]).names)
                for inner in sorted(set[str]().union(*(parse(t).names for t in chain)) - {name}):
                    visit(inner, (*trail, name))
                used[name] = chain

        for text in texts:
            for name in sorted(parse(text).names):
                visit(name, ())
        return leaves, used


class Evaluator:
    """Evaluates expressions on one set of columns, reading and computing each name only once."""

    def __init__(self, scope: Scope, read: _Lookup, size: int) -> None:
        self._chains, self._read, self._size = scope.chains, read, size
        self._known: dict[tuple[str, int], Array] = {}

    def _value(self, name: str, level: int | None = None) -> Array:
        depth = len(self._chains.get(name, ())) if level is None else level
        if (name, depth) not in self._known:
            if depth:
                value = parse(self._chains[name][depth - 1]).evaluate(
                    lambda inner: self._value(inner, depth - 1 if inner == name else None)
                )
            else:
                value = f.number(self._read(name))
                if np.isinf(value).any():
                    value = np.where(np.isinf(value), np.nan, value)
            self._known[name, depth] = value
        return self._known[name, depth]

    def __call__(self, text: str) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(parse(text).evaluate(self._value), self._size)
        except RecursionError:
            raise InputError(f"expression '{text[:80]}': is nested too deeply") from None
