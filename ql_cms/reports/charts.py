"""The report's pictures, as SVG."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import QuantLib as ql

from ql_cms.errors import import_extra
from ql_cms.fixings.coupons import read_coupons
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoffs
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.evaluation import batches
from ql_cms.pricers.laws import ReplicatedLaw
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_SCORE = 3.3  # standard deviations: all but a thousandth of the probability
_LINES = ("-", "--", "-.", ":")


def _axes(x_label: str, y_label: str, height: float = 3.6) -> "Axes":
    figure = import_extra("matplotlib.figure", "plot").Figure((8.5, height), layout="constrained")
    return figure.add_subplot(xlabel=x_label, ylabel=y_label)


def _svg(axes: "Axes", legend: bool = True) -> str:
    if legend:
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    out = io.StringIO()
    axes.figure.figure.savefig(
        out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return out.getvalue()[out.getvalue().index("<svg") :]


def adjustments(by_model: Mapping[str, Table]) -> str:
    axes = _axes("fixing date", "adjustment (bp)")
    for at, (name, table) in enumerate(by_model.items()):
        width = 2.5 if at == 0 else 1.2
        axes.plot(table.fixing_date, 1e4 * table.adjustment, _LINES[at % 4], lw=width, label=name)
    return _svg(axes)


def _law(pricer: CmsPricer, coupon: ql.FloatingRateCoupon) -> ReplicatedLaw:
    payoffs = Payoffs([payoff for _, payoff in read_coupons(coupon, [Kind.CMS], "the report")])
    _, batch = next(batches([pricer], payoffs, Valuation(), np.array([True])))
    law = pricer.law(batch.fixings)
    assert isinstance(law, ReplicatedLaw)
    return law


def smile_and_density(pricer: ReplicationPricer, coupon: ql.FloatingRateCoupon) -> tuple[str, str]:
    plain, paid = _law(pricer.without_convexity(), coupon), _law(pricer, coupon)
    smile, (scores, rates) = plain.smile, plain.quantiles()
    forward, low, high = (
        smile.forward[0],
        *np.interp([-_PLOTTED_SCORE, _PLOTTED_SCORE], *scores, *rates),
    )
    quoted = smile.centre[0] + smile.trusted()[0]
    strikes, rows = np.linspace(low, high, 241), np.zeros(241, dtype=int)

    def normal_vols(at: Array, prices: Array) -> list[float]:
        sides, years = np.where(at < forward, -1, 1).tolist(), smile.expiry[0]
        return [
            1e4
            * ql.bachelierBlackFormulaImpliedVol(side, strike, forward, years, max(price, 1e-16))
            for side, strike, price in zip(sides, at, prices, strict=True)
        ]

    prices = np.minimum(plain.options(rows, strikes, 1.0), plain.options(rows, strikes, -1.0))
    vols = _axes("strike (%)", "normal vol (bp)")
    vols.plot(100 * strikes, normal_vols(strikes, prices), label="as priced, with wings")
    knots = smile.centre[0] + np.array(smile.knots or [0.0])
    knots = knots[(knots >= max(low, quoted[0] - 1e-9)) & (knots <= min(high, quoted[1] + 1e-9))]
    marked, _ = smile.option(
        np.where(knots < forward, -1.0, 1.0), knots[None], smile.stdev(knots[None])
    )
    vols.plot(100 * knots, normal_vols(knots, marked[0]), "o", ms=4, label="cube at quoted strikes")

    density = _axes("swap rate (%)", "density (per 1%)")
    middles = 50 * (strikes[1:] + strikes[:-1])
    for law, label in ((plain, "annuity measure"), (paid, "payment date")):
        density.plot(
            middles, -np.diff(law.digitals(rows, strikes)) / np.diff(100 * strikes), label=label
        )
    for axes in (vols, density):
        axes.axvspan(
            *100 * np.clip(quoted, low, high), color="0.93", zorder=0, label="quoted range"
        )
        axes.axvline(100 * forward, color="0.4", lw=0.8, label="forward")
    return _svg(vols), _svg(density)


def vega_grid(grid: Table) -> str:
    tenors = list(grid.columns)[1:]
    cells = np.column_stack([grid[tenor] for tenor in tenors])
    axes = _axes("swap tenor", "expiry", 1.6 + 0.2 * len(grid))
    largest = np.abs(cells).max() or 1.0
    image = axes.pcolormesh(cells, cmap="RdBu", vmin=-largest, vmax=largest)
    axes.set_xticks(np.arange(len(tenors)) + 0.5, tenors)
    axes.set_yticks(np.arange(len(grid)) + 0.5, grid["expiry"])
    axes.invert_yaxis()
    for row, column in np.argwhere(np.abs(cells) >= max(0.5, 0.002 * largest)):
        colour = "white" if abs(cells[row, column]) > 0.6 * largest else "black"
        label = f"{cells[row, column]:,.0f}"
        axes.text(column + 0.5, row + 0.5, label, ha="center", va="center", size=7, color=colour)
    axes.figure.colorbar(image, label="per bp of vol")
    return _svg(axes, legend=False)
