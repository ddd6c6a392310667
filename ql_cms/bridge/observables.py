"""Finds what a model depends on, so that a user's own cannot go stale for want of declaring it."""

import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType

import numpy as np
import QuantLib as ql

# Globals are followed through the user's own code, wherever it is installed, but not into these.
_LIBRARIES = sys.stdlib_module_names | {"QuantLib", "ql_cms", "numpy", "scipy", "pandas"}
# Nor through another installed library that knows nothing of these, which could take seconds.
_INSTALLED, _OURS = (sys.prefix, sys.base_prefix), ("QuantLib", "ql_cms")
_VECTORS = ql.QuoteVector | ql.QuoteHandleVector | ql.QuoteHandleVectorVector
# Observing a coupon or an instrument would keep it alive, and what it depends on is found anyway.
_IGNORED = (str, bytes, int, float, ql.CashFlow, ql.Instrument)


def observables(model: object) -> Iterator[ql.Observable]:
    """Every QuantLib quote, handle or structure in the model's attributes, its classes', and
    the closures, globals and modules of their functions, however deep."""
    pending, seen = [model], {}
    names: set[str] = set()  # all that the user's functions mention
    modules: list[ModuleType] = []
    while pending:
        part = pending.pop()
        if id(part) not in seen and not isinstance(part, _IGNORED):
            seen[id(part)] = part
            if _is_observable(part):
                yield part
            elif isinstance(part, ModuleType):
                modules += [part] * _is_users(part.__name__)
            elif isinstance(part, FunctionType):
                pending += _of_function(part, names)
            else:
                pending += _parts(part)
        if not pending:
            pending = [
                value
                for module in modules
                for name, value in vars(module).items()
                if id(value) not in seen and not isinstance(value, _IGNORED)
                if name in names or _is_observable(value)
            ]


def _is_observable(part: object) -> bool:
    return isinstance(part, ql.Observable) or hasattr(type(part), "asObservable")


def _is_users(module: object) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _parts(whole: object) -> list[object]:
    if isinstance(whole, Mapping):
        return list(whole.values())
    if isinstance(whole, list | tuple | set | frozenset | deque | _VECTORS):
        return list(whole)
    if isinstance(whole, np.ndarray) or _module_of(whole).startswith("pandas"):
        cells = np.asarray(whole) if hasattr(type(whole), "__array__") else np.empty(0)
        return list(cells.ravel()) if cells.dtype == object else []
    if isinstance(whole, type):
        return [*vars(whole).values(), *whole.__bases__] if _is_users(_module_of(whole)) else []
    wrapped = ("__self__", "__func__", "fget", "func", "args", "keywords")  # methods and partials
    names = [
        *getattr(type(whole), "__slots__", ()),
        *(n for n in wrapped if hasattr(type(whole), n)),
    ]
    own = getattr(whole, "__dict__", {}).values()
    return [type(whole), *own, *(getattr(whole, name, None) for name in names)]


def _of_function(function: FunctionType, names: set[str]) -> list[object]:
    parts: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            parts.append(cell.cell_contents)
    if _is_users(function.__globals__.get("__name__")):
        own = set(_names(function.__code__))
        found = [*map(function.__globals__.get, own), *map(sys.modules.get, own)]  # or imported
        if function.__code__.co_filename.startswith(_INSTALLED) and not _uses_quantlib(function):
            return parts + [part for part in found if isinstance(part, dict | list | tuple)]
        names |= own
        parts += found
    return parts


def _uses_quantlib(function: FunctionType) -> bool:
    return any(
        (part.__name__ if isinstance(part, ModuleType) else _module_of(part)).startswith(_OURS)
        for part in list(function.__globals__.values())
    )


def _module_of(part: object) -> str:
    return str(getattr(part if isinstance(part, type) else type(part), "__module__", "builtins"))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
