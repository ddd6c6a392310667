"""How the command ends if it is stopped while its libraries load, before `main` can answer for it.

Python imports the whole package first, so this is the package's first import. It changes nothing
for a program that imports ql_cms.
"""

import os
import signal
import sys
from types import TracebackType

INTERRUPTED, FAILED = 130, 2


def last_words(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; split the trades into smaller files, or use fewer --jobs"
    # This is also how a library that does not fit in memory fails.
    return f"a library cannot be loaded: {str(error).strip().rpartition(chr(10))[2]}"


def _end(message: str, status: int) -> None:
    """At once: nothing has been begun that needs undoing."""
    print(f"ql-cms: {message}", file=sys.stderr, flush=True)
    os._exit(status)


def on_interrupt(*_: object) -> None:
    _end("interrupted", INTERRUPTED)


def _on_error(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if isinstance(error, MemoryError | ImportError):
        _end(last_words(error), FAILED)
    sys.__excepthook__(kind, error, trace)


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # as it stands while Python finds the module
        return sys.orig_argv[-len(sys.argv)] in ("ql_cms", "-mql_cms")
    return any(os.path.basename(name) in ("ql-cms", "ql-cms.exe") for name in sys.argv[:1])


if _is_the_command():
    sys.excepthook = _on_error
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, on_interrupt)
