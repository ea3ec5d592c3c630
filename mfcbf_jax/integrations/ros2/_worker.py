"""Slow work, kept off the thread that answers the joint states."""

import threading
from collections.abc import Callable
from typing import Any


class Worker:
    """Calls `work` in a thread of its own. While it is busy, only the newest arguments wait."""

    def __init__(self, work: Callable[..., None]) -> None:
        self._work, self._changed, self._closed = work, threading.Condition(), False
        self._waiting: tuple | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def give(self, *arguments: Any) -> None:
        with self._changed:
            self._waiting = arguments
            self._changed.notify()

    def close(self) -> None:
        """Wait for the work in hand, and begin no more."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._waiting is not None)
                arguments, self._waiting = self._waiting or (), None
                if self._closed:
                    return
            self._work(*arguments)
