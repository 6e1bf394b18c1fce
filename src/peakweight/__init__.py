"""Continuous event weighting for resonance searches, for pyhf and cabinetry."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line answers before pyhf and cabinetry are imported.
_HOME = {
    "FitError": "_base",
    "InputError": "_base",
    "Model": "_model.pdf",
    "Moments": "_spectra.moments",
    "PeakweightWarning": "_base",
    "Simulated": "_model.histograms",
    "Smooth": "_spectra.background",
    "Weight": "_weights.weight",
    "Workspace": "_model.workspace",
    "build_workspace": "_model.histograms",
    "fit": "_inference.session",
    "fit_many": "_inference.many",
    "limit": "_inference.session",
    "merge_toys": "_api",
    "model_and_data": "_model.workspace",
    "reproduce": "_api",
    "run": "_api",
    "search": "_api",
    "significance": "_inference.session",
    "to_histfactory": "_model.plain",
    "toys": "_api",
}
__all__ = [*_HOME, "plot"]

if TYPE_CHECKING:
    from . import plot as plot
    from ._api import merge_toys as merge_toys
    from ._api import reproduce as reproduce
    from ._api import run as run
    from ._api import search as search
    from ._api import toys as toys
    from ._base import FitError as FitError
    from ._base import InputError as InputError
    from ._base import PeakweightWarning as PeakweightWarning
    from ._inference.many import fit_many as fit_many
    from ._inference.session import fit as fit
    from ._inference.session import limit as limit
    from ._inference.session import significance as significance
    from ._model.histograms import Simulated as Simulated
    from ._model.histograms import build_workspace as build_workspace
    from ._model.pdf import Model as Model
    from ._model.plain import to_histfactory as to_histfactory
    from ._model.workspace import Workspace as Workspace
    from ._model.workspace import model_and_data as model_and_data
    from ._spectra.background import Smooth as Smooth
    from ._spectra.moments import Moments as Moments
    from ._weights.weight import Weight as Weight


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _HOME:
        raise AttributeError(f"module 'peakweight' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
