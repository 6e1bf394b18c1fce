"""Progress, warnings and errors on the terminal."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import click

_SECONDS_BETWEEN_LINES = 10


class _Progress(logging.Handler):
    """A bar on a terminal; in a log file, a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._label, self._last = "", 0.0

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        label, done, total = getattr(record, "progress", (None, 0, 0))
        if label != self._label or done == total:
            self.finish()
        if label is None:
            click.echo(record.getMessage(), err=True)
        elif done < total and sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(desc=label, total=total, initial=done, leave=False)
            self._bar.update(done - self._bar.n)
        elif done < total and (
            label != self._label or time.monotonic() > self._last + _SECONDS_BETWEEN_LINES
        ):
            click.echo(record.getMessage() if label == self._label else label, err=True)
            self._last = time.monotonic()
        self._label = label or ""


@contextlib.contextmanager
def reporting(*, show_warnings: bool = False) -> Iterator[None]:
    """Run a command: exit 2 for bad input and 1 for a failed fit, with no traceback.

    Warnings are shown only if asked, since a job's summary already lists them.
    """
    from .._base import FitError, InputError, collect_warnings, log

    handler, level = _Progress(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    failure: Exception | None = None
    try:
        with collect_warnings() as messages:
            yield
    except (InputError, FitError) as error:
        failure = error
    finally:
        handler.finish()
        log.removeHandler(handler)
        log.setLevel(level)
    for message in messages if show_warnings or failure else ():
        click.echo(f"WARNING: {message}", err=True)
    if failure:
        click.secho(f"Error: {failure}", err=True, fg="red")
        sys.exit(2 if isinstance(failure, InputError) else 1)


def show(summary: object, out: object) -> None:
    for line in str(summary).splitlines():
        loud = line.startswith("WARNING") or "FAILED" in line
        click.secho(line, fg="red" if loud else None, bold=loud or None)
    click.echo(f"\nWritten to {out}")
