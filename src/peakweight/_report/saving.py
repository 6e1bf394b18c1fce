"""Figures to files. Rendering takes as long as the fits, so other processes may share it."""

from __future__ import annotations

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path

import joblib
from joblib.externals.loky import ProcessPoolExecutor
from matplotlib.figure import Figure

from .._base import progress
from .style import canvas, laid_out, png, styled

_MOST_PROCESSES = 4
_Rendered = tuple[bytes, bytes]


def _rendered(figure: Figure) -> _Rendered:
    """As PNG and as PDF."""
    image, document = png(laid_out(figure)), io.BytesIO()
    figure.savefig(document, format="pdf", metadata={"CreationDate": None})
    return image, document.getvalue()


@styled
def _rehearse(text: str) -> None:
    """A process's first figure also loads the fonts, the PDF writer and the parser of formulae."""
    (figure := canvas(3, 3)).subplots().set_title(text)
    _rendered(figure)


@dataclasses.dataclass(frozen=True)
class Renderer:
    """This process, and `helpers` more in an executor."""

    executor: Executor | None = None
    helpers: int = 0

    def save(self, figures: Mapping[str, Figure], folder: Path) -> dict[str, bytes]:
        """Write each as PNG and PDF, and return the PNGs."""
        folder.mkdir(parents=True, exist_ok=True)
        shared: dict[str, Future[_Rendered]] = {}
        with contextlib.suppress(BrokenExecutor):
            for index, (name, figure) in enumerate(figures.items()):
                if self.executor and index % (self.helpers + 1):
                    shared[name] = self.executor.submit(_rendered, figure)
        images: dict[str, bytes] = {}
        for name in sorted(figures, key=shared.__contains__):
            progress("Drawing", len(images), len(figures))
            # What a helper fails at is done here, where a real fault shows.
            helped = name in shared and shared[name].exception() is None
            images[name], document = shared[name].result() if helped else _rendered(figures[name])
            (folder / f"{name}.png").write_bytes(images[name])
            (folder / f"{name}.pdf").write_bytes(document)
        progress("Drawing", len(figures), len(figures))
        return images


ALONE = Renderer()


@contextlib.contextmanager
def renderer(workers: int | None) -> Iterator[Renderer]:
    """Its helpers start up while the block does its other work."""
    if not (helpers := min(workers or joblib.cpu_count(), _MOST_PROCESSES) - 1):
        yield ALONE
        return
    executor = ProcessPoolExecutor(
        helpers, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    )
    try:
        for _ in range(helpers):
            executor.submit(_rehearse, r"$\alpha$ ±")
        yield Renderer(executor, helpers)
    finally:
        executor.shutdown(kill_workers=True)
