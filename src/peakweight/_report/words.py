"""Plain names for methods and parameters."""

from __future__ import annotations

import re
from collections.abc import Collection

from .._jobs.run.job import Outcome

# A parameter's name less its channel, and what it is. The first match counts.
_PARAMETERS = (
    (r"kappa_S", "Mean signal weight"),
    (r"signal_template_noise", "Signal simulation's noise"),
    (r"signal_template_mode(\d)", r"Signal simulation's noise, mode \1"),
    (r"spurious_signal", "Spurious signal"),
    (r"peak_(mass|width)", r"Peak \1"),
    (r"peak_(mass|width)_(.+)", r"\2 \1"),
    (r"background_norm", "Background yield"),
    (r"background_shape(\d+)", r"Background shape \1"),
    (r"(.+)_(?:norm|normalisation)", r"\1 yield"),
    (r"(.+)_noise", r"\1 simulation's noise"),
)
_REGION = re.compile(r"(.+)_(?:continuous|unweighted|class_(\d+))")


def method_label(name: str) -> str:
    kind, _, count = name.partition("_")
    if kind == "optimised":
        return f"{count} optimised"
    return f"{count} categories" if count else {"cut": "best cut"}.get(kind, kind)


def figure_name(goal: str) -> str:
    return "expected Z" if goal == "discovery" else "precision on N_S"


def _parameter_label(name: str, channels: Collection[str], systematics: Collection[str]) -> str:
    """A user's own `systematics` keep their names."""
    if name in systematics:
        return name
    region = _REGION.fullmatch(name)
    stem, where = (region[1], [f"class {region[2]}"] if region[2] else []) if region else (name, [])
    for channel in sorted(filter(None, channels), key=len, reverse=True):
        if stem.endswith(f"_{channel}"):
            stem, where = stem.removesuffix(f"_{channel}"), [channel, *where]
            break
    matches = ((re.fullmatch(pattern, stem), plain) for pattern, plain in _PARAMETERS)
    plain = next((m.expand(plain) for m, plain in matches if m and stem not in systematics), stem)
    return ", ".join([plain, *where])


def parameter_labels(outcome: Outcome) -> dict[str, str]:
    """Of each ranked parameter."""
    channels = outcome.setup.channels
    own = {entry.name for config in channels.values() for entry in config.systematics}
    return {n: _parameter_label(n, channels, own) for n in outcome.results.findings.ranking}
