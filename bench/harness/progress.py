"""Progress output: a line that is redrawn on a terminal, and a line now and then in a log."""

import shutil
import sys
import time
from collections.abc import Iterator

LOG_EVERY_S = 10
BAR_WIDTH = 20


class Progress:
    def __init__(self) -> None:
        self._terminal = sys.stdout.isatty()
        self._shown_at = time.monotonic()

    def show(self, share: float, text: str) -> None:
        done = round(BAR_WIDTH * min(share, 1))
        line = f"  [{'#' * done:.<{BAR_WIDTH}}] {text}"
        if self._terminal:
            print(f"\r{line[:shutil.get_terminal_size().columns - 1]}\033[K", end="", flush=True)
        elif time.monotonic() - self._shown_at >= LOG_EVERY_S:
            self.say(line)

    def say(self, text: str) -> None:
        """Prints a line that stays."""
        print(f"\r\033[K{text}" if self._terminal else text, flush=True)
        self._shown_at = time.monotonic()

    def steps(self, count: int, text: str) -> Iterator[int]:
        for step in range(count):
            self.show(step / count, text)
            yield step

    def wait(self, seconds: float, text: str) -> None:
        count = round(seconds)
        for _ in self.steps(count, text):
            time.sleep(seconds / count)
