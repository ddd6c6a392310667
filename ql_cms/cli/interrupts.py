"""Ctrl-C. Inside an import or a call from C++, it can come out as any other error, or as none."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ql_cms.startup import on_interrupt

_pressed = threading.Event()


def _interrupt(*_: object) -> None:
    _pressed.set()
    raise KeyboardInterrupt


def stop_if_interrupted() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Ends in KeyboardInterrupt if Ctrl-C was pressed, whatever became of the first one."""
    before = signal.getsignal(signal.SIGINT)
    ours = threading.current_thread() is threading.main_thread()
    if not ours or before not in (signal.default_int_handler, on_interrupt):
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if _pressed.is_set():
            _pressed.clear()
            raise KeyboardInterrupt
