"""The entry point. Any failure that is not a fault of ours ends in one line."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from ql_cms.cli.interrupts import interruptible
from ql_cms.cli.run import run
from ql_cms.errors import CmsError, CmsWarning, quantlib_errors
from ql_cms.startup import FAILED, INTERRUPTED, last_words
from ql_cms.table import printable


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a trade id may not suit the locale
    try:
        with interruptible(), quantlib_errors("QuantLib"), warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, warnings.showwarning)
            try:
                return run(arguments)
            finally:
                sys.stdout.flush()  # while a full disk can still be reported
    except CmsError as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except (MemoryError, ImportError) as error:
        return _fail(last_words(error))
    except BrokenPipeError:  # as when piped into head
        _drop_output()
        return 141
    except OSError as error:
        _drop_output()
        return _fail(f"{error.filename or 'cannot go on'}: {error.strerror or error}")


def _show_warning(
    usual: Callable[..., None], message: object, category: type, *place: object
) -> None:
    """Ours are for the user, who has no use for the line of code."""
    if issubclass(category, CmsWarning):
        print(f"note: {printable(message)}", file=sys.stderr)
    else:
        usual(message, category, *place)


def _fail(message: str, status: int = FAILED) -> int:
    with suppress(OSError):
        print(f"ql-cms: {message}", file=sys.stderr)
    return status


def _drop_output() -> None:
    """Python would otherwise try again, and complain, as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
