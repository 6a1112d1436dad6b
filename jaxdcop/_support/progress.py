"""A progress display for terminals, notebooks and log files."""

import contextvars
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

# A log gets a line after this many seconds, or after this share of the time so far if that is longer.
_LOG_INTERVAL = 10.0
_LOG_INTERVAL_SHARE = 0.1
_BAR_INTERVAL = 0.2  # seconds between two updates of a bar
_LEAVE_BAR_AFTER = 1.0  # seconds; the bar of shorter work is erased


class ProgressBar(Protocol):
    """The methods of a tqdm bar that we use."""

    def set_description(self, text: str, /) -> None: ...

    def set_postfix_str(self, note: str, /) -> None: ...

    def update(self, count: int = 1, /) -> object: ...


_current_bar: contextvars.ContextVar[ProgressBar | None] = contextvars.ContextVar("progress", default=None)


class _LogLines:
    """For a file or a pipe, where a bar would leave carriage returns: a plain line now and then."""

    def __init__(self, total: int, unit: str, initial: int, show: bool) -> None:
        self._total = total
        self._unit = unit
        self._done = initial
        self._show = show
        self._description = ""
        self._note = ""
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._noted: set[str] = set()  # the descriptions that have had a line with a note; each gets only one

    def set_description(self, text: str) -> None:
        self._description = text

    def set_postfix_str(self, note: str) -> None:
        self._note = note
        if note and self._description not in self._noted:
            self._noted.add(self._description)
            self._print_line()

    def update(self, count: int = 1) -> None:
        self._done += count
        now = time.monotonic()
        interval = max(_LOG_INTERVAL, _LOG_INTERVAL_SHARE * (now - self._start_time))
        is_due = now - self._last_line_time > interval
        if is_due or (self._done == self._total and self._noted):
            self._print_line()

    def _print_line(self) -> None:
        self._last_line_time = time.monotonic()
        if self._show:
            elapsed = self._last_line_time - self._start_time
            parts = [self._description, f"{self._done} of {self._total} {self._unit}s", self._note]
            print(f"[{elapsed:.0f} s]", ", ".join(filter(None, parts)), file=sys.stderr, flush=True)


@contextmanager
def _display(total: int, unit: str, show: bool, initial: int) -> Iterator[ProgressBar]:
    if not show or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield _LogLines(total, unit, initial, show)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar, which is fine
        from tqdm.auto import tqdm

    with tqdm(total=total, initial=initial, unit=unit, mininterval=_BAR_INTERVAL) as bar:
        yield bar
        bar.leave = bar.format_dict["elapsed"] > _LEAVE_BAR_AFTER


@contextmanager
def progress_bar(total: int, unit: str, show: bool, initial: int = 0) -> Iterator[ProgressBar]:
    """A bar that stays on the screen only if the work took more than a second."""
    with _display(total, unit, show and initial != total, initial) as bar:
        token = _current_bar.set(bar if show else _current_bar.get())
        try:
            yield bar
        finally:
            _current_bar.reset(token)


@contextmanager
def compiling() -> Iterator[None]:
    """Within this context the current bar, if there is one, says "compiling"."""
    bar = _current_bar.get()
    if bar is not None:
        bar.set_postfix_str("compiling")
    try:
        yield
    finally:
        if bar is not None:
            bar.set_postfix_str("")
