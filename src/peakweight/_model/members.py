"""The workspaces that an envelope chooses among (Dauncey et al., arXiv:1408.6865).

All have the same s_j and c_j, so they fit the same counts, and their likelihoods can be compared.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping

from .roles import Role
from .spec import Sample, Shape, Spec

# CMS adds this to -ln L for each parameter.
_PENALTY = 0.5
# Each combination is fitted apart, so their number has a limit.
MOST_COMBINATIONS = 128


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


def _member(spec: Spec, choices: Mapping[str, int]) -> Member:
    regions, names, parameters = [], dict[str, str](), 0
    for region in spec.regions:
        samples = [
            _as_function(s, choices[s.envelope.index]) if s.envelope else s for s in region.samples
        ]
        regions.append(dataclasses.replace(region, samples=tuple(samples)))
        for sample in samples:
            if sample.envelope:
                parameters += len(sample.of_type(Shape))
                names.setdefault(sample.envelope.index, sample.function or "")
    return Member(
        " + ".join(names.values()), Spec(tuple(regions), spec.measurements), _PENALTY * parameters
    )


def combinations_in(spec: Spec) -> int:
    """In how many ways the channels can choose their functions."""
    envelopes = (sample.envelope for sample in spec.samples if sample.envelope)
    return math.prod({envelope.index: len(envelope.functions) for envelope in envelopes}.values())


def members_of(spec: Spec) -> list[Member]:
    """Every combination of each index's functions, or a workspace with no envelope by itself.

    Where those are too many: the present one, each that differs from it in one index, and each
    with one function for all.
    """
    known, present = dict[str, list[str]](), dict[str, int]()
    for sample in spec.samples:
        if sample.envelope and sample.envelope.index not in known:
            known[sample.envelope.index] = names = [f.function for f in sample.envelope.functions]
            present[sample.envelope.index] = (
                names.index(sample.function) if sample.function in names else 0
            )
    if not known:
        return [Member("", spec, 0.0)]
    ranges = [range(len(names)) for names in known.values()]
    if combinations_in(spec) <= MOST_COMBINATIONS:
        options = [dict(zip(known, own, strict=True)) for own in itertools.product(*ranges)]
    else:
        options = [
            present | {index: k} for index, own in zip(known, ranges, strict=True) for k in own
        ]
        options += [
            {i: names.index(name) if name in names else present[i] for i, names in known.items()}
            for name in dict.fromkeys(itertools.chain(*known.values()))
        ]
    return [_member(spec, choices) for choices in {tuple(o.values()): o for o in options}.values()]
