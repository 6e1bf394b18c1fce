"""The figures of merit of an ensemble (the paper's Tables 1 and 3)."""

from __future__ import annotations

import numpy as np

from .._base import Array, FitError, Json, warn
from .store import VERSION


def _of_method(name: str, fits: Array, injected: float) -> Json:
    good = np.isfinite(fits[0])
    failed = int(good.size - good.sum())
    if not good.any():
        raise FitError(f"{name}: every one of {failed} toy fits failed")
    if failed:
        warn(f"{name}: {failed} of {good.size} fits failed; its figures are of the rest")
    n, error, z = (row[good].astype(float) for row in fits)
    pull = (n - injected) / error  # Eq. 30
    return {
        "mean": n.mean(),
        "bias": n.mean() - injected,
        "bias_error": n.std() / np.sqrt(len(n)),
        "rms": n.std(),
        "mean_error": error.mean(),
        "median_error": np.median(error),
        "median_ratio": np.median(n / error),
        "median_significance": np.median(z.clip(0)),
        "pull_mean": pull.mean(),
        "pull_width": pull.std(),
        "coverage_68": np.mean(np.abs(pull) < 1),
        "coverage_95": np.mean(np.abs(pull) < 1.959964),
        "failed": failed,
    }


def paired_ratio(z: Array, reference: Array) -> Array:
    """Z over the reference's Z, in the toys where that is above zero."""
    usable = np.isfinite(z) & (reference > 0)
    return np.asarray(z[usable] / reference[usable])


def _paired(z: Array, reference: Array) -> Json:
    difference = (z - reference)[np.isfinite(z + reference)]
    ratio = paired_ratio(z, reference)
    median = float(np.median(ratio)) if ratio.size else np.nan
    return {
        "median_ratio": median,
        "median_difference": np.median(difference),
        "wins": np.mean(difference > 0),
        "luminosity_factor": median**2,  # Eq. 36
    }


def summarise(study: Json, seeds: dict[int, int], fits: Array) -> Json:
    """The content of toys.json."""
    by_name = dict(zip(study["methods"], fits, strict=True))
    methods = {name: _of_method(name, f, study["injected"]) for name, f in by_name.items()}
    reference = "cut" if "cut" in by_name else "unweighted"
    for name, figures in methods.items():
        figures["prefit_gain"] = study["prefit_gains"][name]
        if name != reference:
            figures["paired"] = _paired(by_name[name][2], by_name[reference][2])
    return {
        "format": "peakweight-toys",
        "version": VERSION,
        **{
            key: study[key] for key in ("title", "synthetic", "controlled", "generator", "injected")
        },
        "n": fits.shape[-1],
        "seeds": {str(seed): n for seed, n in seeds.items()},
        "paired_with": reference,
        "methods": methods,
    }
