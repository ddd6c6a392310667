"""Finds what a model depends on, so that a user's own cannot go stale for want of declaring it."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import QuantLib as ql

# Globals are followed from the user's own functions only, not into every library.
_LIBRARIES = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]), "<frozen")
# Observing a coupon or an instrument would keep it alive, and what it depends on is found anyway.
_IGNORED = (str, bytes, int, float, np.ndarray, ModuleType, ql.CashFlow, ql.Instrument)


def observables(model: Any) -> Iterator[Any]:
    """Every QuantLib quote, handle or structure in the model's attributes, its classes', and
    the closures and globals of their functions, however deep."""
    pending, seen = [model], {}
    while pending:
        part = pending.pop()
        if id(part) in seen or isinstance(part, _IGNORED):
            continue
        seen[id(part)] = part
        if isinstance(part, ql.Observable) or hasattr(type(part), "asObservable"):
            yield part
        else:
            pending += _parts(part)


def _parts(whole: Any) -> list[Any]:
    if isinstance(whole, Mapping):
        return list(whole.values())
    if isinstance(whole, list | tuple | set | frozenset):
        return list(whole)
    if isinstance(whole, FunctionType):
        return _of_function(whole)
    if isinstance(whole, type):
        theirs = whole.__module__.partition(".")[0] in ("ql_cms", "QuantLib", "numpy", "builtins")
        return [] if theirs else [*vars(whole).values(), *whole.__bases__]
    wrapped = ("__self__", "__func__", "fget", "func", "args", "keywords")  # methods and partials
    names = [
        *getattr(type(whole), "__slots__", ()),
        *(n for n in wrapped if hasattr(type(whole), n)),
    ]
    own = getattr(whole, "__dict__", {}).values()
    return [type(whole), *own, *(getattr(whole, name, None) for name in names)]


def _of_function(function: FunctionType) -> list[Any]:
    parts = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            parts.append(cell.cell_contents)
    if not function.__code__.co_filename.startswith(_LIBRARIES):
        parts += map(function.__globals__.get, _names(function.__code__))
    return parts


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
