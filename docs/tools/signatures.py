"""A griffe extension that shows each signature as a caller sees it."""

from collections.abc import Iterator
from contextlib import suppress

import griffe


def functions(parent: griffe.Object) -> Iterator[griffe.Function]:
    for member in parent.members.values():
        if isinstance(member, griffe.Function):
            yield member
        elif isinstance(member, griffe.Module | griffe.Class):
            yield from functions(member)


class CallersView(griffe.Extension):
    """Hides private fields, and gives a default's value in place of its name in the source."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        griffe.DataclassesExtension().on_package(pkg=pkg)  # which would otherwise run after this
        for function in functions(pkg):
            public = [each for each in function.parameters if not each.name.startswith("_")]
            function.parameters = griffe.Parameters(*public)
            for parameter in public:
                if str(parameter.default) == "field()":  # a required field of a dataclass
                    parameter.default = None
                elif isinstance(parameter.default, griffe.ExprName):
                    with suppress(KeyError):  # a built-in, or one of several names set at once
                        named = pkg.modules_collection[parameter.default.canonical_path]
                        parameter.default = getattr(named, "value", None) or parameter.default
