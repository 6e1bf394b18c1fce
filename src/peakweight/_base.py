"""Errors, warnings, progress messages and the type names that every layer shares."""

from __future__ import annotations

import contextlib
import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
Json = dict[str, Any]

log = logging.getLogger("peakweight")


class InputError(ValueError):
    """A config, file, workspace or argument cannot be used. The message names the cause."""


class FitError(RuntimeError):
    """A fit did not converge, so there is no number to report."""


class PeakweightWarning(UserWarning):
    """A result was produced, but there is something to know before trusting it."""


def warn(message: str) -> None:
    warnings.warn(message, PeakweightWarning, stacklevel=3)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings, each once, to store them with a result. Others pass through."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", PeakweightWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not issubclass(category, PeakweightWarning):
                show(message, category, *rest, **more)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = keep
        yield messages


@contextlib.contextmanager
def naming(channel: str) -> Iterator[None]:
    """Put a channel's name before each error and warning of the block. "" names none."""
    if not channel:
        yield
        return
    prefix, messages = f"channel '{channel}': ", list[str]()
    try:
        with collect_warnings() as messages:
            yield
    except (InputError, FitError) as error:
        raise type(error)(prefix + str(error).removeprefix(prefix)) from None
    finally:
        for message in messages:
            warn(prefix + message.removeprefix(prefix))


def progress(label: str, done: int, total: int) -> None:
    """Log one step of a long job. The command line draws these records as a bar."""
    log.info("%s: %d of %d", label, done, total, extra={"progress": (label, done, total)})


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or nothing."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""
