"""The `peakweight` command."""

import atexit
import gc
import io
import os
import sys

import click

import peakweight

from . import fits, jobs


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[*jobs.COMMANDS, *fits.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(peakweight.__version__)
def main() -> None:
    """Continuous event weighting for resonance searches.

    Start with `peakweight demo`, or with `peakweight init FILE` on your own events.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a result must print where ± or σ cannot
        sys.stdout.reconfigure(errors="replace")
    if "numpy" not in sys.modules:  # so this process is ours
        # The matrices are small, and idle threads would spin against another run's.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")
        # Imports and figures make many objects and little garbage.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
