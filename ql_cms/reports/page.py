"""One self-contained HTML page about a book."""

from collections import Counter
from collections.abc import Iterator, Mapping
from html import escape

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath, write_atomic
from ql_cms.io.models.model import Model
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.reports import charts
from ql_cms.runs.job import Setup
from ql_cms.runs.results import Results
from ql_cms.table import Table

_CHARTED = (
    "linear-tsr",
    "swap-yield",
    "implied-linear",
    "implied",
    "tilt-mapping",
    "hagan",
    "tilt",
    "coleman",
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .4rem; font-size: 1.15rem }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #dde2e8 }
p { color: #55606e; margin: .4rem 0 }
svg { max-width: 100%; height: auto }
"""


def write_report(path: FilePath, results: Results) -> None:
    """Write a run's results as one self-contained HTML page with charts (extra `plot`)."""
    assert results.setup is not None
    tables = results.shown or results.tables
    write_atomic(path, render_report(results.setup, results.title, tables, results.input_notes))


def render_report(desk: Setup, title: str, tables: Mapping[str, Table], notes: list[str]) -> bytes:
    sections = [
        (name.replace("_", " ").capitalize(), t._repr_html_()) for name, t in tables.items()
    ]
    sections += _pictures(desk)
    if notes:
        sections.append(("Notes on the market", "".join(f"<p>{escape(n)}</p>" for n in notes)))
    body = "".join(f"<h2>{escape(name)}</h2><section>{html}</section>" for name, html in sections)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    page = f'<!doctype html><html lang="en"><head>{head}</head><body><h1>{escape(title)}</h1>{body}'
    return f"{page}</body></html>\n".encode(errors="replace")


def _pictures(desk: Setup) -> Iterator[tuple[str, str]]:
    market, live = desk.market, desk.model
    if market is None or live is None:
        return
    as_of = market.data.as_of
    tenor = Counter(t.tenor for t in desk.rows if t.tenor).most_common(1) or [("10Y", 0)]
    index = market.swap_index(tenor[0][0])
    fixings = [date for date in desk.book.coupons().fixing_date if date]
    years = max(round((max(fixings, default=as_of) - as_of).days / 365.25), 2)
    leg = _quarterly_leg(index, years)

    by_model, failures = {live.model.name: live.cms_pricer.explain(leg)}, ""
    for name in _CHARTED:
        if name not in by_model:
            try:
                by_model[name] = Model(name, smile=market.smile).on(market).cms_pricer.explain(leg)
            except CmsError as error:
                failures += f"<p>{name} is not shown: {escape(str(error))}</p>"
    caption = f"<p>Quarterly coupons. Models other than {live.model.name} use their defaults.</p>"
    yield (
        f"CMS{index.tenor()} convexity by model",
        caption + charts.adjustments(by_model) + failures,
    )

    pricer = live.cms_pricer
    if not isinstance(pricer, ReplicationPricer):
        pricer = ReplicationPricer(market.volatility)
    coupon = ql.as_floating_rate_coupon(leg[len(leg) // 2])
    smile, density = charts.smile_and_density(pricer, coupon)
    subject = f"CMS{index.tenor()} fixing on {coupon.fixingDate().ISO()}"
    yield f"Smile of {subject}", smile
    yield f"Density of {subject}", density
    yield "Vega of the book", charts.vega_grid(desk.book.vegas(market.cube.atm_quotes).grid())


def _quarterly_leg(index: ql.SwapIndex, years: int) -> tuple[ql.CashFlow, ...]:
    calendar = index.fixingCalendar()
    start = calendar.advance(ql.Settings.instance().evaluationDate, ql.Period("1M"))
    dates = ql.MakeSchedule(
        start, start + ql.Period(years, ql.Years), ql.Period("3M"), calendar=calendar
    )
    return ql.CmsLeg([1.0], dates, index, ql.Actual360())
