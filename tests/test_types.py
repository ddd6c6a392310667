"""Public signatures name their classes."""

import inspect
import re

import ql_cms

ARRAY = re.compile(r"(tuple\[typing.Any, \.\.\.\], numpy.)?(dtype|NDArray)\[typing.Any\]")


def public_functions():
    for name in ql_cms.__all__:
        item = getattr(ql_cms, name)
        members = [item]
        if inspect.isclass(item):
            public = [n for n in dir(item) if n[0] != "_" or n in ("__init__", "__call__")]
            members = [getattr(item, n) for n in public]
        for member in members:
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if inspect.isfunction(function) and function.__module__.startswith("ql_cms"):
                yield function


def vague(function):
    """An array's element type may be `Any`: its class is named."""
    for name, annotation in function.__annotations__.items():
        if re.search(r"\bAny\b", ARRAY.sub("", str(annotation))):
            yield f"{function.__module__}.{function.__qualname__}: {name}"


def test_no_public_signature_has_any():
    functions = set(public_functions())
    assert ql_cms.Book.deltas in functions
    assert sorted(place for function in functions for place in vague(function)) == []
