"""The workspaces that an envelope chooses among (Dauncey et al., arXiv:1408.6865).

All have the same s_j and c_j, so they fit the same counts, and their likelihoods can be compared.
"""

from __future__ import annotations

import dataclasses
import itertools
import re

from .roles import Role
from .spec import PerBin, Region, Sample, Shape, Spec

# CMS adds this to -ln L for each parameter.
_PENALTY = 0.5

# For each of the envelopes' indices, in the workspace's order, the place of its function.
Choice = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    name: str
    spec: Spec
    penalty: float


def _as_function(sample: Sample, choice: int) -> Sample:
    assert sample.envelope is not None
    other = sample.envelope.functions[min(choice, len(sample.envelope.functions) - 1)]
    if other.function == sample.function:
        return sample
    norm = (sample.with_role(Role.BACKGROUND_NORM) or sample.modifiers)[0]
    shapes = (
        Shape(
            re.sub("_norm(?=_)|$", f"_shape{k}", norm.name, count=1),
            other.link,
            basis,
            role=Role.BACKGROUND_SHAPE,
            named_for=norm.named_for,
        )
        for k, basis in enumerate(other.bases, start=1)
    )
    factor = other.mean / sample.mean
    scaled = sample.times(factor, factor)
    kept = (m for m in scaled.modifiers if not isinstance(m, Shape))
    return dataclasses.replace(
        scaled, modifiers=(*kept, *shapes), anchor=sample.anchor / factor, function=other.function
    )


def _envelopes(spec: Spec) -> dict[str, tuple[list[str], int]]:
    """By index, the names of its functions and the place of the one that the workspace has."""
    envelopes: dict[str, tuple[list[str], int]] = {}
    for sample in spec.samples:
        if sample.envelope:
            names = [alternative.function for alternative in sample.envelope.functions]
            place = names.index(sample.function) if sample.function in names else 0
            envelopes.setdefault(sample.envelope.index, (names, place))
    return envelopes


def indices_of(spec: Spec) -> list[str]:
    return list(_envelopes(spec))


def present_choice(spec: Spec) -> Choice:
    return tuple(place for _, place in _envelopes(spec).values())


def all_choices(spec: Spec) -> list[Choice]:
    return list(itertools.product(*(range(len(names)) for names, _ in _envelopes(spec).values())))


def member_of(spec: Spec, choice: Choice) -> Member:
    """The workspace with these functions. A new function starts at its fit to the sidebands."""
    if not choice:
        return Member("", spec, 0.0)
    places = dict(zip(indices_of(spec), choice, strict=True))
    chosen = spec.with_each_sample(
        lambda s: _as_function(s, places[s.envelope.index]) if s.envelope else s
    )
    for old, new in zip(spec.samples, list(chosen.samples), strict=True):
        for modifier in (
            () if new is old else (*old.with_role(Role.BACKGROUND_NORM), *old.of_type(Shape))
        ):
            if (setting := spec.measurement.setting(modifier.name)).inits and not setting.fixed:
                chosen = chosen.with_setting(dataclasses.replace(setting, inits=None))
    enveloped = [sample for sample in chosen.samples if sample.envelope]
    names = (names[place] for names, place in _envelopes(chosen).values())
    penalty = _PENALTY * sum(len(sample.of_type(Shape)) for sample in enveloped)
    return Member(" + ".join(names), chosen, penalty)


def _ties(region: Region) -> set[str]:
    """What makes regions choose, or number their parameters, together."""
    indices = {sample.envelope.index for sample in region.samples if sample.envelope}
    return indices | {m.name for sample in region.samples for m in sample.of_type(PerBin)}


def independent_parts(spec: Spec) -> list[Spec]:
    """The regions in groups that choose their functions apart. Those with no choice are one."""
    parts: list[tuple[set[str], list[Region]]] = []
    for region in spec.regions:
        ties, regions = _ties(region), [region]
        for part in [part for part in parts if part[0] & ties]:
            ties, regions = ties | part[0], part[1] + regions
            parts.remove(part)
        parts.append((ties, regions))
    specs = [spec.with_regions(regions) for _, regions in parts]
    rest = [region for part in specs if not part.has_envelope for region in part.regions]
    choosing = [part for part in specs if part.has_envelope]
    return [*choosing, spec.with_regions(rest)] if rest else choosing
