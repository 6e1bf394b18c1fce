"""Figures to files. Rendering takes longer than the fits, so several processes share it."""

from __future__ import annotations

import contextlib
import io
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import joblib
from matplotlib.figure import Figure

from .._base import progress
from .._parallel import Pool
from .style import laid_out, png

_MOST_WORKERS = 4
ALONE = Pool(1)


def _ready(_: int) -> None:
    """Unpickling this imports the module, which is all that a worker needs."""


@contextlib.contextmanager
def renderers(workers: int | None, *, wanted: bool) -> Iterator[Pool]:
    """Local processes, which start up while the block does its other work."""
    pool = Pool(count := min(workers or joblib.cpu_count(), _MOST_WORKERS))
    if not wanted or count == 1:
        yield ALONE
        return
    starting = threading.Thread(target=lambda: list(pool.map(_ready, range(count))))
    starting.start()
    try:
        yield pool
    finally:
        starting.join()


def _rendered(figure: Figure) -> tuple[bytes, bytes]:
    image, document = png(laid_out(figure)), io.BytesIO()
    figure.savefig(document, format="pdf", metadata={"CreationDate": None})
    return image, document.getvalue()


def save_figures(
    figures: Mapping[str, Figure], folder: Path, pool: Pool = ALONE
) -> dict[str, bytes]:
    """Write each as PNG and PDF, and return the PNGs."""
    folder.mkdir(parents=True, exist_ok=True)
    images: dict[str, bytes] = {}
    progress("Drawing", 0, len(figures))
    rendered = pool.map(_rendered, list(figures.values()))
    for name, (image, document) in zip(figures, rendered, strict=True):
        (folder / f"{name}.png").write_bytes(images.setdefault(name, image))
        (folder / f"{name}.pdf").write_bytes(document)
        progress("Drawing", len(images), len(figures))
    return images
