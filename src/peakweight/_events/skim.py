"""Applying the selection to a file, and keeping the needed columns of what passes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from .._base import Array, InputError, suggestion
from .._config.schema import Objects, Source
from .certified import COLUMNS, is_certified
from .chunk import Chunk
from .expression import Evaluator, Scope, split_leaf
from .functions import both, either
from .readers import Reader, open_reader

UNDECIDED = "(undecided)"


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What to keep of a sample. The cuts apply in the order of these fields."""

    source: Source
    scope: Scope
    certified: list[list[int]] | None
    triggers: list[str]
    objects: dict[str, Objects]
    cuts: list[tuple[str, str]]
    leaves: list[str]

    @property
    def selecting(self) -> list[str]:
        """Every expression that decides which events and objects pass."""
        of_objects = [t for o in self.objects.values() for t in (*o.selection.values(), o.sort_by)]
        return [*filter(None, of_objects), *(text for _, text in self.cuts)]

    @property
    def steps(self) -> list[str]:
        return [
            "read",
            *(["certified luminosity"] if self.certified is not None else []),
            *(["trigger"] if self.triggers else []),
            *(f"at least {o.at_least} {name}" for name, o in self.objects.items()),
            *(name for name, _ in self.cuts),
        ]


@dataclasses.dataclass(frozen=True)
class Skim:
    """The passing events' leaves, the count after each step, and the trigger paths found."""

    columns: dict[str, Array]
    cutflow: list[int]
    triggers: list[str]


def joined(skims: list[Skim]) -> Skim:
    """The skims of one file's slices as one. They are emptied, to hold each column only once."""
    names = list(skims[0].columns)
    columns = {name: np.concatenate([s.columns.pop(name) for s in skims]) for name in names}
    return Skim(columns, np.sum([s.cutflow for s in skims], axis=0).tolist(), skims[0].triggers)


def columns_behind(leaves: Iterable[str], reader: Reader, defined: Iterable[str]) -> list[str]:
    present = set(reader.columns)
    names = sorted({leaf if leaf in present else split_leaf(leaf)[0] for leaf in leaves})
    for name in (name for name in names if name not in present):
        hint = suggestion(name, {*present, *defined} - {name})
        listing = ", ".join(reader.columns[:15]) + (", ..." if len(present) > 15 else "")
        raise InputError(f"has no column '{name}'.{hint or f' It has: {listing}'}")
    if not names:
        raise InputError("the config reads none of its columns")
    return names


def _select(chunk: Chunk, recipe: Recipe, triggers: list[str]) -> Skim:
    cutflow = [len(chunk.rows)]
    if recipe.certified is not None:
        chunk.keep(is_certified(recipe.certified, *map(chunk.leaf, COLUMNS)))
        cutflow.append(len(chunk.rows))
    if triggers:
        fired = np.zeros(len(chunk.rows), dtype=bool)
        for name in triggers:
            fired = either(fired, chunk.leaf(name))
        chunk.keep(fired)
        cutflow.append(len(chunk.rows))
    for collection, objects in recipe.objects.items():
        chunk.select_objects(collection, objects, recipe.scope)
        cutflow.append(len(chunk.rows))
    # All cuts see the same rows, so that a definition they share is computed once.
    evaluate = Evaluator(recipe.scope, chunk.leaf, len(chunk.rows))
    verdict = np.ones(len(chunk.rows), dtype=bool)
    for _, text in recipe.cuts:
        verdict = both(verdict, evaluate(text))
        cutflow.append(int(np.count_nonzero(verdict)))
    chunk.keep(verdict)
    columns = {leaf: chunk.leaf(leaf) for leaf in recipe.leaves}
    return Skim({**columns, UNDECIDED: chunk.undecided[chunk.rows]}, cutflow, triggers)


def skim(reader: Reader, recipe: Recipe, part: int = 0, parts: int = 1) -> Skim:
    triggers = [name for name in recipe.triggers if name in reader.columns]
    if recipe.triggers and not triggers:
        hint = suggestion(recipe.triggers[0], reader.columns)
        raise InputError(f"has none of the paths in `triggers`.{hint}")
    leaves = {*recipe.leaves, *triggers, *recipe.scope.reach(recipe.selecting)[0]}
    leaves.update(COLUMNS if recipe.certified is not None else ())
    names = columns_behind(leaves, reader, recipe.scope.chains)
    # The narrowest type, so that joining does not widen the real columns.
    nothing = dict.fromkeys([*recipe.leaves, UNDECIDED], np.zeros(0, dtype=bool))
    skims = [Skim(nothing, [0] * len(recipe.steps), triggers)]
    skims += (_select(Chunk(a), recipe, triggers) for a in reader.chunks(names, part, parts))
    return joined(skims)


def skim_slice(task: tuple[str, Recipe, int, int]) -> Skim:
    path, recipe, part, parts = task
    with open_reader(path, recipe.source) as reader:
        return skim(reader, recipe, part, parts)
