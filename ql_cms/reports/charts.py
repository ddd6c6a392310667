"""The reports' pictures, as SVG."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import QuantLib as ql

from ql_cms.errors import import_extra
from ql_cms.fixings.coupons import read_coupons
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoffs
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, in_years
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.evaluation import batches
from ql_cms.pricers.laws import ReplicatedLaw
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.table import Table, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_SCORE = 3.3  # standard deviations: all but a thousandth of the probability
_LINES = ("-", "--", "-.", ":")
_GAIN, _LOSS = "#2166ac", "#b2182b"  # the ends of the vega grid's scale
_LONGEST_LABEL = 32  # characters, beyond which labels would crowd out the bars
_MOST_POINTS = 1500  # of one series; more are drawn as an image, to keep the page small


def _axes(x_label: str, y_label: str, height: float = 3.6) -> "Axes":
    figure = import_extra("matplotlib.figure", "plot").Figure((8.5, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _svg(axes: "Axes", legend: bool = True) -> str:
    if legend:
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    out, unsigned = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    # Text stays text, which the browser draws in any script.
    as_text = import_extra("matplotlib", "plot").rc_context({"svg.fonttype": "none"})
    with as_text, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes.figure.figure.savefig(out, format="svg", metadata=unsigned, dpi=160)
    return out.getvalue()[out.getvalue().index("<svg") :]


def _label(text: str) -> str:
    """A user's text, which matplotlib must not take for a formula."""
    text = printable(text)
    short = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return short.replace("$", r"\$")


def _money(value: float, _: object = None) -> str:
    return f"{value:z,.0f}" if abs(value) >= 10 else f"{value:z.3g}"


def bars(labels: Sequence[str], values: Array, unit: str) -> str:
    axes = _axes(unit, "", 0.9 + 0.27 * len(labels))
    drawn = axes.barh(range(len(labels)), values, color=np.where(values < 0, _LOSS, _GAIN))
    axes.bar_label(drawn, [_money(value) for value in values], padding=3, size=8)
    axes.set_yticks(range(len(labels)), [_label(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    room = 0.16 * (high - low) or 1.0  # for the labels
    axes.set_xlim(low - room * (low < 0), high + room)
    axes.axvline(0, color="0.3", lw=0.8)
    axes.xaxis.set_major_formatter(_money)
    axes.locator_params(axis="x", nbins=5)
    return _svg(axes, legend=False)


def by_tenor(by_curve: Mapping[str, Mapping[str, float]], tenors: Sequence[str], unit: str) -> str:
    axes, width = _axes("maturity", unit), 0.8 / len(by_curve)
    for at, (curve, values) in enumerate(by_curve.items()):
        places = np.arange(len(tenors)) + width * (at + 0.5) - 0.4
        axes.bar(places, [values.get(t, 0.0) for t in tenors], width, label=_label(curve))
    axes.set_xticks(range(len(tenors)), tenors)
    axes.axhline(0, color="0.3", lw=0.8)
    axes.yaxis.set_major_formatter(_money)
    return _svg(axes)


def gaps(coupons: Table, against: str, tolerance: float | None) -> str:
    axes = _axes("fixing date", "ours less QuantLib's (bp)", 2.8)
    rows = (coupons.against == against) & np.array([gap is not None for gap in coupons.gap])
    dates, many = coupons.fixing_date[rows], rows.sum() > _MOST_POINTS
    sizes = 1e4 * coupons.gap[rows].astype(float)
    axes.plot(dates, sizes, ".", ms=2 if many else 4, label="a coupon", rasterized=many)
    if tolerance is not None:
        axes.axhspan(-1e4 * tolerance, 1e4 * tolerance, color="0.9", zorder=0, label="tolerance")
    axes.axhline(0, color="0.3", lw=0.8)
    return _svg(axes)


def fit(quotes: Table) -> str:
    """Each spread against its mid, as the spreads themselves differ by far more than the errors."""
    axes = _axes("swap's maturity and rate's tenor", "spread less mid (bp)")
    order = np.lexsort([[in_years(t) for t in quotes[axis]] for axis in ("maturity", "tenor")])
    places, inside = np.arange(len(quotes)), quotes.inside[order].astype(bool)
    widths, errors = 1e4 * (quotes.ask - quotes.bid)[order], 1e4 * quotes.error[order]
    axes.use_sticky_edges = False
    axes.bar(places, widths, 0.6, -widths / 2, color="0.85", label="bid to ask")
    for chosen, colour, label in (
        (inside, _GAIN, "model, inside"),
        (~inside, _LOSS, "model, outside"),
    ):
        if chosen.any():
            axes.plot(places[chosen], errors[chosen], "o", color=colour, label=label)
    labels = [f"{quotes.maturity[at]} CMS{quotes.tenor[at]}" for at in order]
    axes.set_xticks(places, labels, rotation=45, ha="right", size=8)
    return _svg(axes)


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
    axes.figure.colorbar(image, label="per bp of vol").ax.yaxis.set_major_formatter(_money)
    return _svg(axes, legend=False)
