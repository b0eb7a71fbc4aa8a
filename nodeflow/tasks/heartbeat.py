"""Progress messages during an optimiser's step, which may be a whole fit."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 3.0


class Heartbeat:
    """Prints a status line after each silence. It uses a thread, since one solve or build can take long."""

    def __init__(self) -> None:
        self._began = self._last_line = time.monotonic()

    def reset(self) -> None:
        """Note that something else has shown progress."""
        self._last_line = time.monotonic()

    @contextmanager
    def beating(self, status: Callable[[], str]) -> Iterator[None]:
        done = threading.Event()

        def beat() -> None:
            while not done.wait(max(self._last_line + QUIET_SECONDS - time.monotonic(), 0)):
                self.reset()
                print(f"  after {self._last_line - self._began:.0f} s: {status()}", flush=True)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
