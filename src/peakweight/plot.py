"""Each figure as a function that returns it. Nothing is shown or saved."""

from ._report.figures import alpha_scan, closure, comparison, ranking, variables, weight
from ._report.scan_figures import limits, p0
from ._report.spectra import data_mc, spectrum
from ._report.toy_figures import paired, pulls, significances

__all__ = [
    "alpha_scan",
    "closure",
    "comparison",
    "data_mc",
    "limits",
    "p0",
    "paired",
    "pulls",
    "ranking",
    "significances",
    "spectrum",
    "variables",
    "weight",
]
