"""The frozen weight and its file, weight.json."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, InputError, Json, collect_warnings
from .._events.chunk import Chunk
from .._events.functions import number
from .._events.readers import MemoryReader
from .._events.scope import Evaluator, Scope
from .._events.skim import columns_behind
from .._events.table import Events, event_keys
from .._files import PathLike, check_version, read_json, write_json
from .ratio import Ratio, model_from
from .transform import Transform

_VERSION = 1


@dataclasses.dataclass(frozen=True, repr=False)
class Weight:
    """A frozen weight w(x). Get one from a result's `weight`, or from `Weight.load`."""

    _ratio: Ratio
    _transform: Transform
    _inputs: list[str]
    _mass: str
    _event_id: str | None
    _define: dict[str, str]

    def __call__(self, events: Any) -> Array:
        """The weight of each row of a mapping of arrays, or a numpy, awkward or pandas table.

        The table holds the columns that the analysis read, or the names that it defined from
        them. No selection is applied, of events or of objects.
        """
        reader = MemoryReader(events)
        keyed = [self._event_id] if self._event_id else [self._mass, *self._inputs]
        keyed = keyed if len(self._ratio.models) > 1 else self._inputs
        scope, present = Scope(self._define), set(reader.columns)
        try:
            columns_behind(scope.reach(keyed + self._inputs)[0], reader, ())
        except InputError:
            scope = Scope({k: text for k, text in self._define.items() if k not in present})
        try:
            names = columns_behind(scope.reach(keyed + self._inputs)[0], reader, ())
        except InputError as error:
            raise InputError(f"the table {error}") from None
        weights = [np.zeros(0)]
        for chunk in map(Chunk, reader.chunks(names, 0, 1)):
            evaluate = Evaluator(scope, chunk.leaf, len(chunk.rows))
            values = {text: number(evaluate(text)) for text in keyed + self._inputs}
            for text, column in values.items():
                if bad := np.count_nonzero(~np.isfinite(column)):
                    raise InputError(f"'{text}' is NaN, infinite or missing in {bad} events")
            key = event_keys((values[text] for text in keyed), exact=bool(self._event_id))
            x = [values[text] for text in self._inputs]
            weights.append(self._transform(self._ratio(Events(x[0], np.ones(len(key)), key, x))))
        return np.concatenate(weights)

    def __repr__(self) -> str:
        transform, folds = self._transform, len(self._ratio.models)
        return f"Weight({self._inputs}, {transform.kind}, alpha={transform.alpha:g}, folds={folds})"

    def to_dict(self) -> Json:
        return {
            "format": "peakweight-weight",
            "version": _VERSION,
            "inputs": self._inputs,
            "mass": self._mass,
            "event_id": self._event_id,
            "define": self._define,
            "transform": dataclasses.asdict(self._transform),
            "seed": self._ratio.seed,
            "folds": [model.to_dict() for model in self._ratio.models],
        }

    def save(self, path: PathLike) -> None:
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> Weight:
        stored = read_json(path)
        check_version(stored, "weight", _VERSION, path)
        try:
            ratio = Ratio([model_from(fold) for fold in stored["folds"]], int(stored["seed"]))
            names = (stored[key] for key in ("inputs", "mass", "event_id", "define"))
            weight = cls(ratio, Transform(**stored["transform"]), *names)
            if not ratio.models or weight._transform.kind not in ("power", "log", "purity"):
                raise InputError("it has no folds, or an unknown transform")
            Scope(weight._define).reach([weight._mass, *weight._inputs])
            for model in ratio.models:  # so that damage shows here, with the file's name
                with collect_warnings():
                    weight._transform(model([np.zeros(1) for _ in weight._inputs]))
        except (LookupError, AttributeError, TypeError, ValueError) as error:
            problem = f"the key {error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: cannot be loaded: {problem}") from None
        return weight
