"""Wording that notes on files share."""

from collections.abc import Iterable

_NAMED = 5  # of a long list: enough to see what they have in common


def listed(names: Iterable[object], most: int = _NAMED) -> str:
    """Distinct names for a note: the first few, and how many more.

    >>> listed("abcab", 2)
    'a, b and 1 more'
    """
    distinct = list(dict.fromkeys(map(str, names)))
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more
