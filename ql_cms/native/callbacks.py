"""What Python code must see to when C++ calls it: interrupts, stray errors and other threads."""

import _thread
import operator
import sys
import threading
from types import CodeType


class Interrupt(KeyboardInterrupt):
    """Raise this, outside any `except` block, to pass Ctrl-C on through QuantLib.

    QuantLib drops a callback's exception for a RuntimeError, which a loop over trades would
    catch. Dropping this one interrupts the main thread again, in the caller's own code.
    """

    __del__ = staticmethod(_thread.interrupt_main)


def forget_error() -> None:
    """Call this first in an observer. When one observer raises, QuantLib goes on to the rest with
    that error still set, and the next call into C would fail on it."""
    try:  # noqa: SIM105 - building a context manager would be that call
        operator.call(sys.getrecursionlimit)  # a plain call can be optimised past the check
    except Exception:
        pass


def another_thread_is_in(code: CodeType) -> bool:
    """A thread can be suspended before a function's first line, so a flag would miss it."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    for innermost in frames.values():
        frame = innermost
        while frame.f_code is not code and frame.f_back is not None:
            frame = frame.f_back
        if frame.f_code is code:
            return True
    return False
