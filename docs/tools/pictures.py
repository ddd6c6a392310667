"""Draw the manual's pictures from the made-up sample: python docs/tools/pictures.py"""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
import QuantLib as ql
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ql_cms

FOLDER = Path(__file__).parents[1] / "pictures"
# No background, and mid-tones that show on a white page and on a dark one.
GREY = "#808080"
LINES = [("#2f81f7", "-"), ("#d9730d", "--"), ("#2da44e", "-."), (GREY, ":")]
STYLE = {
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "grid.color"), GREY),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
    "font.size": 11,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",  # text stays text, which keeps the files small
    "svg.hashsalt": "ql_cms",  # or ids would differ from run to run
}
STEP = 0.0025  # between strikes
RECORDED = 5  # points of each line that go in the file's description, for the tests


def plot(x: np.ndarray, lines: Mapping[str, np.ndarray], title: str, x_label: str) -> Axes:
    axes = Figure((6.4, 3.5), layout="constrained").add_subplot(xlabel=x_label)
    axes.set_title(title, loc="left", size=11, weight="bold")
    for (label, y), (colour, dashes) in zip(lines.items(), LINES, strict=False):
        axes.plot(x, y, dashes, color=colour, lw=2, label=label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    axes.legend(frameon=False, handlelength=2.6)
    return axes


def coupon(market: ql_cms.Market, years: int, tenor: str, *floors: float) -> ql.CashFlow:
    """A quarter's coupon, fixed in advance."""
    start = ql.TARGET().advance(market.as_of + 2, years, ql.Years)
    end = ql.TARGET().advance(start, 3, ql.Months)
    return ql.CmsLeg(
        [1.0],
        ql.Schedule([start, end], ql.TARGET()),
        market.swap_index(tenor),
        ql.Actual360(),
        floors=floors,
    )[0]


def floored(pricer: ql_cms.CmsPricer, market: ql_cms.Market, tenor: str, at: np.ndarray):
    """The expected greater of the rate and each strike, for a fixing in ten years."""
    return pricer.rates([coupon(market, 10, tenor, strike) for strike in at.tolist()])


def density(pricer: ql_cms.CmsPricer, market: ql_cms.Market, tenor: str, at: np.ndarray):
    strikes = np.concatenate([[at[0] - STEP], at, [at[-1] + STEP]])
    return np.diff(floored(pricer, market, tenor, strikes), 2) / STEP**2


def recommended(market: ql_cms.Market) -> ql_cms.CmsPricer:
    mapping, wings = ql_cms.ImpliedNonlinearMapping(), ql_cms.ContinuedWings()
    return ql_cms.ReplicationPricer(market.volatility, mapping, wings)


def convexity(market: ql_cms.Market) -> Axes:
    years = np.arange(1, 21)
    leg = [coupon(market, year, "10Y") for year in years.tolist()]
    pricers = {
        "implied, continued wings (start here)": recommended(market),
        "linear-tsr, matched wings (the default)": ql_cms.ReplicationPricer(market.volatility),
        "hagan, at-the-money vol only": ql_cms.HaganPricer(market.volatility),
    }
    lines = {name: 1e4 * pricer.convexity_adjustments(leg) for name, pricer in pricers.items()}
    title = "Convexity adjustment of the 10Y rate (bp), made-up market"
    axes = plot(years, lines, title, "years to the fixing")
    axes.set(xticks=range(0, 21, 5), xlim=0, ylim=0)
    return axes


def densities(market: ql_cms.Market) -> Axes:
    rates, pricer = np.arange(-24, 57) * STEP, recommended(market)
    lines = {
        "payment measure": density(pricer, market, "30Y", rates) / 100,
        "annuity measure": density(pricer.without_convexity(), market, "30Y", rates) / 100,
    }
    return plot(100 * rates, lines, "Density of the 30Y rate in ten years (per 1%)", "rate (%)")


def mappings(market: ql_cms.Market) -> Axes:
    rates, pricer = np.arange(-32, 49) * STEP, recommended(market)
    plain, one = pricer.without_convexity(), coupon(market, 10, "30Y")
    forward = plain.rates([one])[0]
    # A line's slope is its adjustment over the variance. Options would show it made positive.
    line = ql_cms.ReplicationPricer(market.volatility, wings=ql_cms.ContinuedWings())
    variance = plain.expectation(one, lambda rate: (rate - forward) ** 2)
    slope = line.convexity_adjustments([one])[0] / variance
    lines = {
        "implied": density(pricer, market, "30Y", rates) / density(plain, market, "30Y", rates),
        "linear-tsr": 1.0 + slope * (rates - forward),
    }
    axes = plot(100 * rates, lines, "Annuity mapping of the 30Y rate in ten years", "rate (%)")
    axes.axhline(0.0, color=GREY, lw=0.8)
    return axes


def wings(market: ql_cms.Market) -> Axes:
    one, offsets = coupon(market, 10, "10Y"), np.arange(-24, 41) * STEP
    forward = ql_cms.ReplicationPricer(market.volatility).without_convexity().rates([one])[0]
    expiry = market.volatility.timeFromReference(ql.as_floating_rate_coupon(one).fixingDate())
    strikes, lines = forward + offsets, {}
    kinds = {
        "continued": ql_cms.ContinuedWings(),
        "matched": ql_cms.MatchedWings(),
        "power, thickness 0.25": ql_cms.PowerWings(),
    }
    for name, kind in kinds.items():
        plain = ql_cms.ReplicationPricer(market.volatility, wings=kind).without_convexity()
        calls = floored(plain, market, "10Y", strikes) - strikes
        lines[name] = [
            1e4 * ql.bachelierBlackFormulaImpliedVol(ql.Option.Call, strike, forward, expiry, call)
            for strike, call in zip(strikes, calls, strict=True)
        ]
    title = "Normal vol of the 10Y rate in ten years (bp)"
    axes = plot(1e4 * offsets, lines, title, "strike less the forward (bp)")
    quoted = np.array([-300, -200, -100, -50, 0, 50, 100, 200, 300])
    vols = [market.volatility.volatility(expiry, 10.0, forward + 1e-4 * at) for at in quoted]
    axes.plot(quoted, 1e4 * np.array(vols), "o", color=GREY, ms=5, label="quotes")
    axes.legend(frameon=False, handlelength=2.6)
    return axes


def described(axes: Axes) -> str:
    def some(values: np.ndarray) -> str:
        chosen = np.linspace(0, len(values) - 1, RECORDED).astype(int)
        return " ".join(f"{value:z.3f}" for value in np.asarray(values)[chosen])

    lines, labels = axes.get_legend_handles_labels()
    rows = [
        f"{label}: {some(line.get_ydata())} at {some(line.get_xdata())}"
        for line, label in zip(lines, labels, strict=True)
    ]
    return "\n".join([axes.get_title("left"), *rows])


def draw(folder: Path) -> None:
    market = ql_cms.load_market(ql_cms.SAMPLE)
    folder.mkdir(exist_ok=True)
    with matplotlib.rc_context(STYLE):
        for picture in (convexity, densities, mappings, wings):
            axes = picture(market)
            metadata = {"Date": None, "Creator": None, "Description": described(axes)}
            path = folder / f"{picture.__name__}.svg"
            axes.figure.savefig(path, transparent=True, metadata=metadata)


if __name__ == "__main__":
    draw(FOLDER)
