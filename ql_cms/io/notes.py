"""Wording that notes on files share."""

from collections.abc import Hashable, Iterable

_NAMED = 5  # of a long list: enough to see what they have in common


def listed(names: Iterable[object], most: int = _NAMED) -> str:
    """Distinct names for a note: the first few, and how many more.

    >>> listed("abcab", 2)
    'a, b and 1 more'
    """
    distinct = list(dict.fromkeys(map(str, names)))
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more


def percent(rate: float) -> str:
    return f"{100 * rate:z.4g}%"


class Doubts:
    """Notes on numbers that are legal but look like slips: one for each kind, on its first case."""

    def __init__(self) -> None:
        self._kinds: dict[Hashable, tuple[str, list[str]]] = {}

    def add(self, kind: Hashable, origin: str, column: str, cause: str) -> None:
        """`origin` is a file and line, as a row gives it."""
        where = f"{origin}, column {column}" if column else origin
        _, lines = self._kinds.setdefault(kind, (f"{where}: {cause}", []))
        lines.append(origin.rpartition(" ")[2])

    def notes(self) -> list[str]:
        notes = []
        for note, (first, *lines) in self._kinds.values():
            others = list(dict.fromkeys(line for line in lines if line != first))
            also = f" (likewise line{'s' * (len(others) > 1)} {listed(others)})"
            notes.append(note + also * bool(others))
        return notes
