"""Which quotes a scenario's shifts move, and where that is not what they seem to say."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.io.market.scenario_file import Shift
from ql_cms.io.sheets.spelling import squash
from ql_cms.runs.job import Setup
from ql_cms.runs.quotes import Quotes


def matching(setup: Setup, shift: Shift) -> dict[str, ql.SimpleQuote]:
    named = setup.market.quotes if setup.market else setup.quotes.by_name()
    pattern = shift.quote.lower()
    found = {
        name: quote
        for name, quote in named.items()
        if "/discount_factor/" not in name
        and (fnmatchcase(name.lower(), pattern) or name.lower() == pattern)
    }
    found = found or _group(setup.quotes, squash(pattern).removeprefix("all"))
    if not found:
        raise CmsError(f"{shift.origin}: no rate or vol in use is named {shift.quote}")
    return found


def _group(quotes: Quotes, name: str) -> dict[str, ql.SimpleQuote]:
    if name == "vols":
        return Quotes(vols=quotes.vols).by_name()
    return dict({"rates": quotes.rates, "basis": quotes.basis}.get(name, {}))


def shift_notes(setup: Setup, shifts: Sequence[Shift]) -> Iterator[str]:
    """A pattern that sweeps up basis quotes moves their curve twice, or not at all."""
    if setup.market is None or not (ties := setup.market.ties):
        return
    moves: dict[str, float] = defaultdict(float)
    meant: dict[str, float] = {}
    for shift in shifts:
        for name in matching(setup, shift):
            moves[name] += shift.size
            if name in ties and "basis" not in shift.quote.lower():
                meant[name] = shift.size
    for name, size in meant.items():
        curve, partner, sign = ties[name]
        if not math.isclose(moved := moves[partner] + sign * moves[name], size):
            yield (
                f"{curve} swap rates move by {moved * 1e4:z.6g} bp, not {size * 1e4:z.6g} bp, as a "
                "pattern also matches basis quotes; `all rates` moves every curve once"
            )
            return
