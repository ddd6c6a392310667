"""The value of one business day passing."""

from contextlib import ExitStack
from typing import Any

import QuantLib as ql

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.fixings.history import restore_history_on_exit
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array
from ql_cms.portfolio.positions import Positions


def theta(positions: Positions) -> Array:
    """Quotes are held, today's rates fix at their forecasts, and flows paid count as cash."""
    settings, unpaid = ql.Settings.instance(), positions.unpaid()
    today = settings.evaluationDate
    base, references = positions.npvs(Valuation(), unpaid), _reference_dates(positions)
    indexes = _indexes(positions)
    calendars = [index.fixingCalendar() for index in indexes] or [ql.WeekendsOnly()]
    tomorrow = min(calendar.advance(today, 1, ql.Days) for calendar in calendars)
    with ExitStack() as undo:
        for index in indexes:
            if index.isValidFixingDate(today) and not index.hasHistoricalFixing(today):
                with quantlib_errors(f"today's {index.name()} fixing"):
                    forecast = index.fixing(today, True)
                restore_history_on_exit(undo, index)
                index.addFixing(today, forecast)
        undo.callback(setattr, settings, "evaluationDate", today)
        settings.evaluationDate = tomorrow
        if any(map(int.__eq__, references, _reference_dates(positions))):
            raise CmsError("theta needs curves and vols whose reference date follows today's")
        return positions.npvs(Valuation(), unpaid) - base


def _reference_dates(positions: Positions) -> list[int]:
    clocks = [pricer.clock()[0] for pricer in positions.pricers]
    return [positions.curve.referenceDate().serialNumber(), *clocks]


def _indexes(positions: Positions) -> list[Any]:
    found = [index for group in positions.payoffs.groups for index in group.underlying.sources]
    floating = filter(None, (ql.as_floating_rate_coupon(flow) for _, flow in positions.flows))
    found += [coupon.index() for coupon in floating]
    return list({index.name(): index for index in found}.values())
