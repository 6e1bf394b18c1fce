"""The look of every figure. pyplot is never used, so no global state changes."""

from __future__ import annotations

import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar

import matplotlib
import mplhep
from matplotlib.axes import Axes
from matplotlib.figure import Figure

P = ParamSpec("P")
T = TypeVar("T")
# Okabe and Ito's palette, which stays distinct with the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
    "#777777",
)
PALETTE = (SKY, ORANGE, GREEN, PURPLE, BLUE, RED, GREY)
_STYLE: Any = {
    **mplhep.style.ROOT,
    "font.size": 14,
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "axes.labelsize": 14,
    "axes.titlesize": 13,
    "axes.titley": 1.0,
    "axes.linewidth": 1.1,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.fontsize": 12,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "xtick.major.size": 7,
    "ytick.major.size": 7,
    "xtick.minor.size": 3.5,
    "ytick.minor.size": 3.5,
    "savefig.bbox": None,
    "text.usetex": False,
}


class _Figure(Figure):
    """Keeps the style when saved or shown later, since ticks are only made on drawing."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with matplotlib.rc_context(_STYLE):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        return png(self)


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(draw)
    def inside(*args: P.args, **options: P.kwargs) -> T:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **options)

    return inside


def canvas(width: float = 7.0, height: float = 5.2) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


class Titled(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def synthetic(self) -> bool: ...


def heading(about: Titled) -> str:
    return literal(about.title) + (" (synthetic data)" if about.synthetic else "")


def stamp(axes: Axes, about: Titled, right: str = "") -> None:
    axes.set_title(heading(about), loc="left", fontweight="bold")
    axes.set_title(right, loc="right")


def stamp_figure(figure: Figure, about: Titled) -> None:
    figure.suptitle(heading(about), x=0.01, ha="left", fontsize=13, fontweight="bold")


def method_label(name: str) -> str:
    kind, _, count = name.partition("_")
    if kind == "optimised":
        return f"{count} optimised"
    return f"{count} categories" if count else {"cut": "best cut"}.get(kind, kind)


def figure_name(goal: str) -> str:
    return "expected Z" if goal == "discovery" else "precision on N_S"


def method_colour(name: str) -> str:
    return {"unweighted": GREY, "cut": ORANGE, "continuous": BLUE}.get(
        name, PURPLE if name.startswith("optimised") else GREEN
    )


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def save_figures(figures: dict[str, Figure], folder: Path) -> dict[str, bytes]:
    """Write each as PNG and PDF, and return the PNGs."""
    folder.mkdir(parents=True, exist_ok=True)
    images = {}
    for name, figure in figures.items():
        images[name] = png(figure)
        (folder / f"{name}.png").write_bytes(images[name])
        figure.set_layout_engine("none")  # laid out once is enough
        figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    return images
