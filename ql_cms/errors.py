"""What the library raises and warns of."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType, UnionType


class CmsError(Exception):
    """The base of everything that ql_cms raises on purpose."""


class CmsWarning(UserWarning):
    """A number was produced, but rests on a repair or an extrapolation."""


@contextmanager
def quantlib_errors(subject: str) -> Iterator[None]:
    """Turn QuantLib's bare RuntimeError into a CmsError about `subject`."""
    try:
        yield
    except RuntimeError as error:
        raise CmsError(f"{subject}: {error}") from error


def check_type(given: object, kind: type | UnionType, name: str, wanted: str) -> None:
    """Refuse by name what would otherwise fail deep inside, or in QuantLib's overloads."""
    if not isinstance(given, kind):
        raise CmsError(f"{name} must be {wanted}, not {type(given).__name__}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CmsError(f"this needs {module}: pip install 'ql-cms[{extra}]'") from error
