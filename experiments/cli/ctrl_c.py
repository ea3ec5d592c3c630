"""Ctrl-C that cannot be lost.

Python drops a KeyboardInterrupt that strikes in a destructor or in JAX's garbage-collection hook, and a
library may turn one into an error of its own. So it is raised again until the program has dealt with it.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_AGAIN = 0.2  # seconds
_pressed = threading.Event()


def check() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def insisting() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    done, repeated = threading.Event(), threading.Event()

    def repeat() -> None:
        while not done.wait(_AGAIN):
            repeated.set()
            _thread.interrupt_main()

    def interrupt(*_: object) -> None:
        ours, error = repeated.is_set(), sys.exception()
        repeated.clear()
        while error is not None and not isinstance(error, KeyboardInterrupt):
            error = error.__context__
        if done.is_set() or (ours and error is not None):  # It is on its way out.
            return
        if not _pressed.is_set():
            _pressed.set()
            repeater.start()
        raise KeyboardInterrupt

    repeater, before = threading.Thread(target=repeat, daemon=True), signal.signal(signal.SIGINT, interrupt)
    try:
        yield
        check()
    except Exception:
        check()
        raise
    finally:
        done.set()
        if repeater.is_alive():
            repeater.join()
        _pressed.clear()
        signal.signal(signal.SIGINT, before or signal.default_int_handler)
