"""One progress bar for a piece of work, however many stages it has inside."""

from __future__ import annotations

import multiprocessing
import sys
import threading
import time
from contextlib import suppress
from contextvars import ContextVar

from tqdm import tqdm

# Seconds before a bar appears unasked, and between its redraws.
DELAY = 2.0
_REDRAW = 0.2
_INNERMOST: ContextVar[Bar | None] = ContextVar("bar", default=None)


def is_outermost() -> bool:
    """Tell whether this is the main thread of a process that is nobody's worker."""
    main = threading.current_thread() is threading.main_thread()
    return main and multiprocessing.parent_process() is None


def _is_watched() -> bool:
    """Tell a terminal or a notebook from a log."""
    with suppress(AttributeError, ValueError):  # The stream may be None, or closed.
        notebook = type(sys.stderr).__module__.startswith("ipykernel")
        return (notebook or sys.stderr.isatty()) and is_outermost()
    return False


class _Display:
    """The line on the screen. A thread draws it, so that it runs during a long step."""

    def __init__(self, bar: Bar, asked: bool) -> None:
        self.bar = bar
        self._asked = asked
        self._line: tqdm | None = None
        self._drawn: Bar | None = None
        self._ended = threading.Event()
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._redraw_until_closed, daemon=True)
        if asked:
            self.draw()
        self._thread.start()

    def _redraw_until_closed(self) -> None:
        pause = _REDRAW if self._asked else DELAY
        while not self._ended.wait(pause):
            self.draw()
            pause = _REDRAW

    def draw(self) -> None:
        """Show the current bar's count, on a new line if the bar has changed."""
        with self._lock:
            bar = self.bar
            if self._line is None or self._drawn is not bar:
                if self._line is not None:
                    self._line.close()
                self._line = self._new_line(bar)
                self._drawn = bar
            self._line.total = bar.total
            self._line.n = bar.n
            self._line.refresh()

    def _new_line(self, bar: Bar) -> tqdm:
        form = "{desc}: step {n} [{elapsed}]" if bar.total is None else None
        leave = self._asked and bar.total is not None
        line = tqdm(desc=bar.label, total=bar.total, leave=leave, bar_format=form)
        line.start_t = bar.begun
        return line

    def switch_to(self, bar: Bar) -> None:
        if self._asked and self.bar.total is not None:
            self.draw()
        self.bar = bar

    def clear(self) -> None:
        with self._lock:
            if self._line is not None:
                self._line.clear()

    def close(self) -> None:
        self._ended.set()
        self._thread.join()
        if self._asked and self.bar.total is not None:
            self.draw()
        if self._line is not None:
            self._line.close()


class Bar:
    """A stage of work, as a context: `n` of `total` things, or else steps of a search.

    With `progress` None, it shows after `DELAY` seconds if someone is watching. The
    outermost stage decides that, and the outermost one with a total is what shows.
    """

    def __init__(self, label: str, total: int | None, progress: bool | None) -> None:
        self.label = label
        self.total = total
        self.n = 0
        self._progress = progress
        self.display: _Display | None = None
        self.begun = time.time()
        self._owns_display = False
        self._replaced: Bar | None = None

    def update(self, n: int = 1) -> None:
        """Count things done."""
        self.n += n

    def __enter__(self) -> Bar:
        """Open a display, or take over an outer stage's if that only counts steps."""
        outer = _INNERMOST.get()
        self.display = None if outer is None else outer.display
        if self.display is None:
            asked = bool(self._progress)
            if asked or (outer is None and self._progress is None and _is_watched()):
                self.display = _Display(self, asked)
                self._owns_display = True
        elif self.label and self.display.bar.total is None and (self.total or 0) > 1:
            self._replaced = self.display.bar
            self.display.switch_to(self)
        self._token = _INNERMOST.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _INNERMOST.reset(self._token)
        if self.display and self._owns_display:
            self.display.close()
        elif self.display and self._replaced:
            self.display.switch_to(self._replaced)

    @property
    def is_shown(self) -> bool:
        """Whether anyone may see this stage's count."""
        return self.display is not None and self.display.bar is self


def _display() -> _Display | None:
    bar = _INNERMOST.get()
    return None if bar is None else bar.display


def step() -> None:
    """Count a step of a search, if that is what shows."""
    if (display := _display()) and display.bar.total is None:
        display.bar.update()


def make_room() -> None:
    """Wipe the bar, so that a message starts on a clean line."""
    if display := _display():
        display.clear()
