"""The background's components as samples of a workspace, with their modifiers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._model import assemble
from .._model.spec import Modifier, NormFactor, Sample
from .._spectra.background import Background
from .._spectra.moments import Spectrum
from .background import BackgroundModel
from .method import Method


def _worth(signal: Array, background: Background, free: Sequence[Array]) -> Array:
    """d mu / d y_j but for a factor: S / V, less what the function and the `free` parts take up."""
    root, shape = (
        background.whole.variance**-0.5,
        background.curve.tangent[: 99 * background.profiled],
    )
    directions = [
        *[background.mean] * (background.curve.family != "none"),
        *(shape * background.mean),
        *free,
    ]
    design = np.reshape(directions, (-1, len(signal))).T * root[:, None]
    design = design / np.linalg.norm(design, axis=0).clip(1e-300)
    return np.asarray((signal * root - design @ np.linalg.lstsq(design, signal * root)[0]) * root)


def component_samples(
    model: BackgroundModel,
    method: Method,
    regions: Sequence[str],
    signal: Sequence[Array],
    backgrounds: Sequence[Background],
    suffix: str,
) -> list[list[Sample]]:
    """For each region, whose `signal` is given. `suffix` ends the channel's own names."""
    found: list[list[Sample]] = [[] for _ in regions]
    if not backgrounds[0].others:
        return found
    parts = [component.part for component in model.components]
    worth = [
        _worth(
            s, b, [own.y for own, part in zip(b.others, parts, strict=True) if part.error is None]
        )
        for s, b in zip(signal, backgrounds, strict=True)
    ]
    for k, (component, part) in enumerate(zip(model.components, parts, strict=True)):
        templates, known = component.templates(method, model.edges), component.is_known(method)
        fitted: list[Spectrum] = [background.others[k] for background in backgrounds]
        sizes = [own.y.sum() / t.t1.sum() for own, (t, _) in zip(fitted, templates, strict=True)]
        noise = [size**2 * t.variance for size, (t, _) in zip(sizes, templates, strict=True)]
        total = float(sum(n @ a**2 for n, a in zip(noise, worth, strict=True)))
        for r, region in enumerate(regions):
            modifiers: list[Modifier] = assemble.lognormal(
                f"{part.name}_normalisation", part.error or 0.0
            )
            if not known:
                modifiers = [NormFactor(f"{part.name}_norm_{region}")]
            elif part.error is None:
                modifiers = [NormFactor(f"{part.name}_norm{suffix}")]
            events = sizes[r] / len(regions) if known else None
            modifiers += assemble.noise_of(
                f"{part.name}_noise{suffix}", fitted[r].y, noise[r], worth[r], total
            )
            sample = Sample(part.name, *fitted[r], tuple(modifiers), 1.0, events)
            if part.peak:
                ends = f"_{part.name}", f"_{part.name}{suffix}"
                sample = assemble.with_lineshape(
                    sample, model.edges, part.peak, templates[r][1], ends
                )
            found[r].append(sample)
    return found
