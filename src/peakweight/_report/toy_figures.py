"""Figures of an ensemble of pseudo-experiments."""

from __future__ import annotations

import dataclasses

import numpy as np
from matplotlib.figure import Figure

from .._base import Array, InputError
from .._fitting.batched import expectation
from .._fitting.fits import fit_one
from .._jobs.toys.job import Ensemble
from .._jobs.toys.summary import paired_ratio
from .._model.kernel import Kernel
from .._toys import controlled
from .spectra import draw_spectrum
from .style import BLUE, GREY, RED, canvas, method_colour, stamp, stamp_figure, styled
from .words import method_label

# More toys than this change nothing that a figure can show.
_MOST_DRAWN = 2_000_000


def _density(values: Array, edges: Array) -> Array:
    return np.asarray(np.histogram(values, edges)[0] / len(values) / np.diff(edges))


@styled
def pulls(result: Ensemble) -> Figure:
    columns = min(len(result.fits), 3)
    rows = -(-len(result.fits) // columns)
    figure, edges = canvas(4.3 * columns, 3.7 * rows + 0.3), np.linspace(-6, 6, 61)
    for index, (name, fits) in enumerate(result.fits.items(), start=1):
        axes, figures = figure.add_subplot(rows, columns, index), result.results.methods[name]
        n, error = fits[:2, :_MOST_DRAWN]
        density = _density((n - result.results.injected) / error, edges)
        axes.stairs(density, edges, fill=True, color=method_colour(name), alpha=0.55)
        axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k--", lw=1)
        axes.set(yscale="log", ylim=(1 / len(n), 5), xlabel="Pull", ylabel="Density")
        text = f"{method_label(name)}: {figures.pull_mean:+.3f}, width {figures.pull_width:.3f}"
        axes.text(0.5, 0.9, text, transform=axes.transAxes, ha="center", size=12)
    stamp_figure(figure, result.results)
    return figure


@styled
def significances(result: Ensemble) -> Figure:
    figure, names = canvas(9, 4.4), list(result.fits)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[1.4, 1])
    for row, name in enumerate(names):
        low, median, high = np.nanquantile(result.fits[name][2, :_MOST_DRAWN], [0.16, 0.5, 0.84])
        left.errorbar(
            median,
            row,
            xerr=[[median - low], [high - median]],
            fmt="o",
            capsize=4,
            color=method_colour(name),
        )
        right.plot(result.results.methods[name].prefit_gain, row, "s", color=method_colour(name))
    left.set_yticks(range(len(names)), map(method_label, names))
    left.set(xlabel="Z: median and central 68%", ylim=(len(names) - 0.5, -0.5))
    right.set_xlabel("Pre-fit gain over unweighted")
    for axes in (left, right):
        axes.tick_params(axis="y", which="both", length=0)
    stamp(left, result.results)
    return figure


@styled
def paired(result: Ensemble) -> Figure:
    figure, other = canvas(), result.results.paired_with
    if "continuous" not in result.fits:
        raise InputError("with no weight there is only one method, and nothing to pair it with")
    axes, figures = figure.subplots(), result.results.methods["continuous"].paired
    assert figures is not None
    ratio = paired_ratio(*(result.fits[name][2, :_MOST_DRAWN] for name in ("continuous", other)))
    axes.axvline(1, color=GREY, ls="--", label=f"Continuous wins {figures.wins:.1%}")
    if ratio.size > 1:
        low, median, high = np.quantile(ratio, [0.16, 0.5, 0.84])
        edges = np.linspace(4 * low - 3 * median - 1e-3, 4 * high - 3 * median + 1e-3, 61)
        axes.stairs(_density(ratio, edges), edges, fill=True, color=BLUE, alpha=0.55)
        axes.axvline(median, color=RED, label=f"Median {median:.3f}")
    axes.set(xlabel=f"Z (continuous) / Z ({method_label(other)})", ylabel="Density")
    axes.legend(loc="upper right")
    stamp(axes, result.results)
    return figure


@styled
def controlled_figures(result: Ensemble, seed: int) -> dict[str, Figure]:
    """The controlled model's variables, and one explicit experiment unweighted and weighted."""
    figure = canvas(12, 4)
    variables = controlled.variable_distributions().items()
    for axes, (name, (background, signal)) in zip(figure.subplots(1, 3), variables, strict=True):
        x = np.linspace(background.ppf(1e-4), signal.ppf(0.999), 300)
        axes.plot(x, background.pdf(x), "--", color=BLUE, label="Background")
        axes.plot(x, signal.pdf(x), color=RED, label="Signal")
        axes.set(xlabel=f"$x_{name[1]}$", ylabel="Density", ylim=(0, 1.25 * axes.get_ylim()[1]))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    stamp_figure(figure, result.results)
    figures, model, rng = (
        {"variables": figure},
        controlled.Controlled(),
        np.random.default_rng(seed),
    )
    parts = [
        controlled.draw_events(rng, rng.poisson(n), signal=s)
        for s, n in ((False, model.background), (True, model.signal))
    ]
    mass, r = (np.concatenate([part[key] for part in parts]) for key in ("mass", "r"))
    for name, w in (("unweighted", r**0), ("continuous", r)):
        y, q = (np.histogram(mass, model.edges, weights=w**power)[0] for power in (1, 2))
        kernel = Kernel(model.spec(weighted=name == "continuous"))
        pars = fit_one(kernel, y).pars[:, 0]
        signal = expectation(kernel, pars[kernel.poi])[0] - expectation(kernel, 0.0)[0]
        background = kernel.moments(pars)[0] - signal
        about = dataclasses.replace(result.results, title="Controlled model")
        figures[f"spectrum_{name}"] = draw_spectrum(
            model.edges,
            y,
            q,
            background,
            signal,
            about=about,
            label="mass [GeV]",
            unit="GeV",
            name=name,
            fitted=True,
        )
    return figures
