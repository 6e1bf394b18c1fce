"""Figures of one analysis: the comparison, the weight and its checks."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis.run import Outcome
from .._base import Json
from .style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    canvas,
    heading,
    literal,
    method_colour,
    method_label,
    stamp,
    styled,
)

_MOST_VARIABLES, _MOST_RANKED = 12, 15


@styled
def comparison(result: Outcome) -> Figure:
    """Each method's significance and yield."""
    results, figure = result.results, canvas(9, 4.6)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[1.3, 1])
    names, rows = list(results["methods"]), np.arange(len(results["methods"]))
    expected = [results["methods"][name]["expected"] for name in names]
    shown = (
        expected if results["blind"] else [results["methods"][name]["observed"] for name in names]
    )
    z = [figures["significance"] for figures in expected]
    bars = left.barh(rows, z, 0.62, color=[method_colour(name) for name in names], alpha=0.55)
    for row, value in enumerate(z):
        left.annotate(f"{value:.2f}", (0, row), (8, 0), textcoords="offset points", va="center")
    handles, labels = [bars], ["Expected"]
    if not results["blind"]:
        handles += left.plot([figures["significance"] for figures in shown], rows, "kD", ms=6)
        labels.append("Observed")
    left.legend(handles, labels, loc="upper right", ncols=2)
    left.set_yticks(rows, map(method_label, names))
    left.set(xlabel="Significance Z", ylim=(len(names) - 0.4, -1.3))
    left.margins(x=0.08)
    yields, errors = ([figures[key] for figures in shown] for key in ("n_signal", "n_signal_error"))
    right.errorbar(yields, rows, xerr=errors, fmt="o", color="black", capsize=3)
    right.vlines(results["expected_yield"], -0.5, len(names), GREY, "--", label="Expected yield")
    right.set_xlabel(f"{'Expected' if results['blind'] else 'Fitted'} signal [events]")
    right.legend(loc="upper right")
    for axes in (left, right):
        axes.tick_params(axis="y", which="both", length=0)
    stamp(left, results)
    return figure


def _shapes(axes: Axes, shapes: Json) -> None:
    axes.stairs(
        shapes["background"], shapes["edges"], fill=True, color=SKY, alpha=0.6, label="Sidebands"
    )
    axes.stairs(shapes["signal"], shapes["edges"], color=RED, lw=1.8, label="Signal")
    top = 1.3 * max(shapes["background"].max(), shapes["signal"].max())
    axes.set(ylabel="Fraction of events / bin", xlim=shapes["edges"][[0, -1]], ylim=(0, top))


@styled
def variables(result: Outcome) -> Figure:
    """The weight's first twelve inputs, in the sidebands and in the signal."""
    shown = list(result._variables.items())[:_MOST_VARIABLES]
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = canvas(max(4.6 * columns, 6), 3.9 * rows + 0.3)
    for index, (label, shapes) in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, index)
        _shapes(axes, shapes)
        axes.set_xlabel(literal(label))
    figure.axes[0].legend(loc="upper right", ncols=2)
    figure.suptitle(heading(result.results), x=0.01, ha="left", fontsize=13, fontweight="bold")
    return figure


@styled
def weight(result: Outcome) -> Figure:
    """The distribution of the weight."""
    figure = canvas()
    axes = figure.subplots()
    _shapes(axes, result._weights)
    axes.set(xscale="log", xlabel="Event weight w")
    axes.legend(loc="upper right", ncols=2)
    stamp(axes, result.results, rf"$\kappa_S$ = {result.results['weight']['kappa_s']:.3f}")
    return figure


@styled
def alpha_scan(result: Outcome) -> Figure:
    """What tempering costs in significance and buys in effective events."""
    chosen, figure = result.results["weight"], canvas()
    top, bottom = figure.subplots(2, sharex=True)
    alphas = [row["alpha"] for row in chosen["alpha_scan"]]
    for axes, key, label in (
        (top, "expected_significance", "Expected Z"),
        (bottom, "n_eff_fraction", r"$N_\mathrm{eff}\,/\,N$"),
    ):
        axes.plot(alphas, [row[key] for row in chosen["alpha_scan"]], "o-", color=BLUE)
        axes.axvline(chosen["alpha"], color=ORANGE, ls="--", label="In use")
        axes.set_ylabel(label, loc="center")
        axes.margins(y=0.15)
    bottom.set_xlabel(r"Exponent $\alpha$")
    bottom.legend(loc="lower left")
    stamp(top, result.results)
    return figure


@styled
def closure(result: Outcome) -> Figure:
    """The mean weight against mass, where a weight that carves a peak would show."""
    figure, mass = canvas(), result._config.mass
    axes = figure.subplots()
    for name, label, colour in (
        ("sculpting", "Sidebands", "black"),
        ("sculpting_control", "Control sample", ORANGE),
    ):
        points = result.results["checks"].get(name, {}).get("details", {}).get("closure")
        if points:
            axes.errorbar(
                points["mass"],
                points["mean"],
                points["error"],
                fmt="o",
                ms=3,
                lw=1,
                color=colour,
                label=label,
            )
            trend: Json = (
                {"color": BLUE, "label": "Smooth trend"}
                if name == "sculpting"
                else {"color": colour}
            )
            axes.plot(points["mass"], points["trend"], **trend)
    axes.axvspan(*(mass.window or mass.range), color="0.92", lw=0, zorder=0, label="Window")
    axes.set(xlim=mass.range, xlabel=literal(mass.title), ylabel="Mean weight")
    axes.margins(y=0.25)
    axes.legend(loc="upper left", ncols=2)
    stamp(axes, result.results)
    return figure


@styled
def ranking(result: Outcome) -> Figure:
    """The nuisance parameters that move the continuous method's yield most."""
    shown = list(result.results["ranking"].items())[:_MOST_RANKED]
    figure, rows = canvas(8, 2 + 0.42 * len(shown)), np.arange(len(shown))
    axes, events = figure.subplots(), result.results["expected_yield"]
    for key, colour, label in (("postfit_up", BLUE, "+1σ"), ("postfit_down", ORANGE, "−1σ")):
        axes.barh(
            rows,
            [entry[key] * events for _, entry in shown],
            0.6,
            color=colour,
            alpha=0.8,
            label=label,
        )
    reach = 1.1 * max(map(abs, axes.get_xlim()))
    axes.axvline(0, color="black", lw=0.8)
    axes.set_yticks(rows, [literal(name) for name, _ in shown])
    axes.set(
        xlabel="Change in the signal yield [events]",
        xlim=(-reach, reach),
        ylim=(len(shown) - 0.4, -1.4),
    )
    axes.tick_params(axis="y", which="both", length=0)
    axes.legend(loc="upper right", ncols=2)
    stamp(axes, result.results)
    return figure
