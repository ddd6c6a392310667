"""A book's coupons under our models and under QuantLib's pricers."""

from collections.abc import Mapping, Sequence

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.live import Market
from ql_cms.io.models.model import Model
from ql_cms.runs.job import Legs, Setup, set_up
from ql_cms.runs.results import Results
from ql_cms.validation.comparison import compare
from ql_cms.validation.pairs import NAMES

_SCOPE = (
    "NPVs are of the compared coupons alone, without funding legs, principal or coupons that "
    "have fixed"
)


def compare_pricers(
    trades: FilePath | Legs | Setup,
    market: FilePath | Market | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    against: Sequence[str] = NAMES,
    tolerance: float | None = None,
    coupons: bool = False,
) -> Results:
    """What `ql-cms compare` finds: the table `trades`, and on request `coupons`.

    `parameters` are those of "linear-tsr" with truncated wings. `tolerance` is the largest gap
    allowed in a coupon's rate, as a decimal; without it, `passed` is None.
    For curves and vols of your own, use `compare`.
    """
    smile = market.smile if isinstance(market, Market) else "interpolated"
    setup = set_up(trades, market, Model("linear-tsr", parameters or {}, smile, "truncated"))
    live = setup.model
    if setup.legs is None or setup.market is None or live is None:
        raise CmsError("give a trade file or legs, not a Book")
    marks = live.quotes
    if setup.market.vol_type != ql.Normal and "lower" not in live.model.parameters:
        marks["lower"].setValue(0.0)  # QuantLib refuses less
    with setup.blaming_lines():
        found = compare(
            setup.legs,
            setup.market.volatility,
            setup.market.discount_curve,
            against=against,
            mean_reversion=marks["mean_reversion"],
            bounds=(marks["lower"].value(), marks["upper"].value()),
            correlation=live.correlation,
            tolerance=tolerance,
        )
    tables = {"trades": found.trades} | ({"coupons": found.coupons} if coupons else {})
    gaps = [abs(gap) for gap in found.coupons.gap if gap is not None]
    summary: dict[str, object] = {"passed": None if tolerance is None else found.passed}
    summary |= {"worst_gap": max(gaps, default=None), "tolerance": tolerance, "compared": len(gaps)}
    results = Results(tables, summary, found.passed, charted={"coupons": found.coupons})
    results.input_notes.append(_SCOPE)
    if tolerance is None:
        results.input_notes.append("no verdict is given without a --tolerance")
    return results.about(setup, "compare")
