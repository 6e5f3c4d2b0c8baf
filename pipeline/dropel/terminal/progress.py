"""Progress on standard error: one live line at a terminal, and a line now and then in a log."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dropel.backends import Progress
from dropel_tasks.wording import visible

_LIVE_SECONDS = 0.5
_LOGGED_SECONDS = 10.0


class _Display(threading.Thread):
    """Redraws on a clock, so that a long task still shows that the run is alive."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.stream = sys.stderr
        self.live = self.stream.isatty()
        self.finished = threading.Event()
        self.status = "starting"

    def update(self, progress: Progress | str) -> None:
        """Takes a finished task, or the reason why none can start."""
        if isinstance(progress, str):
            self.status = progress
        else:
            self.status = f"{visible(progress.stage)}, {progress.done} tasks done"

    def run(self) -> None:
        started = time.monotonic()
        drawn = 0
        while not self.finished.wait(_LIVE_SECONDS if self.live else _LOGGED_SECONDS):
            minutes, seconds = divmod(int(time.monotonic() - started), 60)
            line = f"[{minutes}:{seconds:02}] {self.status}"
            if self.live:
                line = line.ljust(drawn)[: shutil.get_terminal_size().columns - 1]
                drawn = len(line)
            print(line, end="\r" if self.live else "\n", file=self.stream, flush=True)
        if drawn:
            print(" " * drawn, end="\r", file=self.stream, flush=True)


@contextmanager
def progress_display(enabled: bool) -> Iterator[Callable[[Progress | str], None] | None]:
    if not enabled:
        yield None
        return
    display = _Display()
    display.start()
    try:
        yield display.update
    finally:
        display.finished.set()
        display.join()
