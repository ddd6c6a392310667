"""Read-only access to the C++ object behind a QuantLib proxy.

The wheel gives each returned object a new proxy of its base class, with no equality. So Python
cannot tell two indexes of one name apart, nor a capped coupon from a plain one. The object's
address and its virtual-table pointer answer both. Nothing here writes, and nothing assumes an
offset: `Field` finds one in a specimen built for the purpose.
"""

import ctypes
from typing import Any

import QuantLib as ql

from ql_cms.errors import CmsError

_word = ctypes.c_size_t.from_address
_LONGEST_OBJECT = 2048  # bytes; a bound on the search, which stops at the field


def address(proxy: Any) -> int:
    """Where a shared object lives, or for a handle the link that all its copies share."""
    return _word(int(proxy.this)).value


def class_at(location: int) -> int:
    """A number that objects of exactly one C++ class have in common."""
    return _word(location).value


def changed_internals(what: str) -> CmsError:
    return CmsError(
        f"QuantLib {ql.__version__} does not behave as ql_cms expects ({what}), "
        "so no price can be trusted; QuantLib 1.44 is known to work"
    )


class Field:
    """A private member, located by the unmistakable value that a specimen holds in it.

    `after` is a shared-pointer member behind which the search starts.
    """

    def __init__(
        self, specimen: Any, kind: Any, marker: float, after: "Field | None" = None
    ) -> None:
        self._kind = kind
        # A shared pointer is two words.
        first = after._offset + 2 * ctypes.sizeof(ctypes.c_size_t) if after else 0
        for offset in range(first, _LONGEST_OBJECT, ctypes.sizeof(kind)):
            self._offset: int = offset
            if self.at(address(specimen)) == marker:
                return
        raise changed_internals(f"the layout of {type(specimen).__name__}")

    def at(self, location: int) -> Any:
        """Its value in an object of the specimen's class."""
        return self._kind.from_address(location + self._offset).value
