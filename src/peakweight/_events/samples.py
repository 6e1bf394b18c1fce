"""A config's samples as Events: read, selected, checked for NaN and put in order."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError, warn
from .._config.schema import Config, Simulation, Source
from .._parallel import Pool
from .cache import cache_folder, skims
from .certified import read_certified
from .expression import Evaluator, Scope
from .functions import number
from .inventory import find_files
from .readers import MemoryReader
from .skim import UNDECIDED, Recipe, Skim, skim
from .table import Events, canonical, concatenate, event_keys

_ROWS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Loaded:
    events: Events
    cutflow: list[tuple[str, int]]


@dataclasses.dataclass(frozen=True)
class Loader:
    config: Config
    folder: Path
    pool: Pool

    def _recipe(self, source: Source, scope: Scope, texts: list[str]) -> Recipe:
        config = self.config
        cuts = [*config.selection.items(), *source.selection.items()]
        needed = scope.reach([*texts, *(text for _, text in cuts)])[0]
        needed |= Scope(config.define).reach(texts)[0]
        certified = read_certified(self.folder / source.certified) if source.certified else None
        return Recipe(
            source, scope, certified, config.triggers, config.objects, cuts, sorted(needed)
        )

    def _skims(self, name: str, recipe: Recipe, table: Any) -> Iterator[tuple[str, Skim]]:
        if table is None:
            files = find_files(recipe.source.files, self.folder, name)
            cache = cache_folder(self.config.cache, self.folder)
            found = skims(files, recipe, cache, self.pool, name)
            yield from zip((file.path for file in files), found, strict=True)
            return
        try:
            yield name, skim(MemoryReader(table), recipe)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def load(
        self,
        name: str,
        source: Source,
        table: Any = None,
        *,
        hidden: tuple[float, float] | None = None,
        keep_all_masses: bool = False,
        redefine: Mapping[str, str] | None = None,
    ) -> Loaded:
        """Events in `hidden` are discarded first, so that nothing can depend on them.

        `redefine` varies names for a systematic, and leaves each event in its nominal fold.
        """
        config, (low, high) = self.config, self.config.mass.range
        nominal, scope = Scope(config.define), Scope(config.define, redefine or {})
        mass_text = source.mass or config.mass.expression
        weights = [source.event_weight] if isinstance(source, Simulation) else []
        keyed = [config.event_id] if config.event_id else [mass_text, *config.weight.inputs]
        texts = list(dict.fromkeys([mass_text, *config.weight.inputs, *weights, *keyed]))
        recipe = self._recipe(source, scope, texts)
        if unused := set(redefine or ()) - set(scope.reach(texts + recipe.selecting)[1]):
            raise InputError(f"{name}: varies '{min(unused)}', which the analysis does not use")
        parts, cutflow = [], np.zeros(len(recipe.steps), dtype=int)
        tally, fired, typical = collections.Counter[str](), set[str](), list[float]()
        for where, found in self._skims(name, recipe, table):
            cutflow += found.cutflow
            fired.update(found.triggers)
            faults = collections.Counter[str]()
            for start in range(0, found.cutflow[-1], _ROWS):
                columns = {k: column[start : start + _ROWS] for k, column in found.columns.items()}
                undecided = columns.pop(UNDECIDED)
                evaluate = Evaluator(scope, columns.__getitem__, len(undecided))
                values = {text: number(evaluate(text)) for text in texts}
                mass = values[mass_text]
                unseen = (mass >= hidden[0]) & (mass < hidden[1]) if hidden else mass < -np.inf
                wanted = ~((mass < low) | (mass >= high) | unseen) | np.isinf(mass)
                good = ~undecided & np.all([np.isfinite(v) for v in values.values()], axis=0)
                faults += _faults(columns, values, wanted & ~good)
                tally.update(hidden=int(unseen.sum()), dropped=int((wanted & ~good).sum()))
                typical.extend(mass[np.isfinite(mass)][:1000])
                rows = good & ~unseen if keep_all_masses else good & wanted
                original = (
                    Evaluator(nominal, columns.__getitem__, len(rows)) if redefine else evaluate
                )
                key = event_keys((original(t)[rows] for t in keyed), exact=bool(config.event_id))
                g = values[weights[0]][rows] if weights else np.broadcast_to(1.0, len(key))
                parts.append(
                    Events(mass[rows], g, key, [values[t][rows] for t in config.weight.inputs])
                )
            found.columns.clear()
            if faults and config.non_finite == "error":
                listing = ", ".join(f"{what} in {count} events" for what, count in faults.items())
                raise InputError(
                    f"{where}: NaN, infinite or missing: {listing}. Cut such events away, or set "
                    "`non_finite: drop`"
                )
        if tally["dropped"]:
            warn(f"{name}: dropped {tally['dropped']} events with NaN, infinite or missing values")
        for path in (path for path in config.triggers if path not in fired):
            warn(f"{name}: the trigger path '{path}' is in none of its files")
        if cutflow[-1] == 0:
            step = recipe.steps[int(np.argmin(cutflow))]
            problem = "there are no events" if step == "read" else f"no events pass '{step}'"
            raise InputError(f"{name}: the selection is empty: {problem}")
        events = concatenate(parts)
        parts.clear()
        inside = int(np.count_nonzero((events.mass >= low) & (events.mass < high)))
        if not inside:
            raise InputError(f"{name}: {_missed_range(config, np.array(typical), bool(hidden))}")
        steps = list(zip(recipe.steps, (cutflow - tally["hidden"]).tolist(), strict=True))
        return Loaded(canonical(events), [*steps, ("in the mass range", inside)])


def _faults(
    columns: Mapping[str, Array], values: Mapping[str, Array], bad: Array
) -> collections.Counter[str]:
    """What is not finite in the bad rows: the columns if any is, else the expressions."""
    for kind, arrays in (("column", columns), ("expression", values)):
        counts = {f"{kind} '{k}'": int(np.sum(~np.isfinite(a[bad]))) for k, a in arrays.items()}
        if any(counts.values()):
            return +collections.Counter(counts)
    return +collections.Counter({"the selection or an object's column": int(bad.sum())})


def _missed_range(config: Config, masses: Array, blind: bool) -> str:
    low, high = config.mass.range
    problem = f"no selected event lies in mass.range [{low:g}, {high:g}]"
    problem += " outside mass.window" if blind else ""
    if not masses.size:
        return problem
    problem += f"; the masses run from about {masses.min():.4g} to {masses.max():.4g}"
    for factor, hint in ((1e-3, "MeV and the range in GeV"), (1e3, "GeV and the range in MeV")):
        if ((masses * factor >= low) & (masses * factor < high)).any():
            return f"{problem}. Are the data in {hint}?"
    return problem
