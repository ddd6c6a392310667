"""A named model, fitted to a market's CMS swap spreads."""

import copy
from collections.abc import Callable, Sequence
from itertools import count

import QuantLib as ql

from ql_cms.calibration.fit import calibrate
from ql_cms.calibration.quotes import CmsSpreadQuotes
from ql_cms.errors import CmsError
from ql_cms.fixings.valuation import Valuation
from ql_cms.io.disk import FilePath
from ql_cms.io.market.folder import read_cms_spreads
from ql_cms.io.market.live import Market
from ql_cms.io.models.catalogue import MAIN_PARAMETERS, PARAMETERS, Number
from ql_cms.io.models.file import save_model
from ql_cms.io.models.model import LiveModel
from ql_cms.parameters import Array
from ql_cms.pricers.base import CmsPricer
from ql_cms.runs.destinations import check_destination
from ql_cms.runs.job import ModelSource, Setup, set_up
from ql_cms.runs.results import Progress, Results


def calibrate_model(
    market: FilePath | Market | Setup,
    model: ModelSource = None,
    *,
    quotes: FilePath | CmsSpreadQuotes | None = None,
    fit: Sequence[str] | None = None,
    save: FilePath | None = None,
    strict: bool = False,
    progress: Progress = lambda *_: None,
) -> Results:
    """What `ql-cms calibrate` finds: the tables `fitted` and `quotes`, and the fitted `model`.

    `quotes` are by default the market's `cms_spreads`, and `fit` the model's main parameters.
    The model file `save` is written if the fit converges and, when `strict`, puts every spread
    inside bid and ask. For a pricer of your own, use `calibrate`.
    """
    setup = market if isinstance(market, Setup) else set_up((), market, model)
    live = setup.model
    if setup.market is None or live is None:
        raise CmsError("a named model is calibrated on a Market")
    inputs = setup.inputs()
    if not isinstance(quotes, CmsSpreadQuotes):
        inputs |= {"quotes": str(quotes)} if quotes else {}
        quotes = _spread_quotes(setup.market, quotes)
    if save is not None:
        check_destination(save, inputs)
    found = calibrate(live.cms_pricer, _counting(quotes, progress), _free_parameters(live, fit))
    inside = found.quotes.inside
    accepted = found.converged and (bool(inside.all()) or not strict)
    tables = {"fitted": found.parameters, "quotes": found.quotes}
    summary = {"converged": found.converged, "inside": f"{inside.sum()} of {len(inside)}"}
    summary["worst_error"] = float(abs(found.quotes.error).max())
    results = Results(tables, summary, accepted, inputs=inputs).about(setup, "calibrate")
    if save is not None and accepted:
        assert results.model is not None
        record: dict[str, object] = {"as_of": setup.market.data.as_of.isoformat()}
        save_model(save, results.model, record | {n: t.records() for n, t in tables.items()})
        results.summary["saved"] = str(save)
    return results


def _counting(quotes: CmsSpreadQuotes, progress: Progress) -> CmsSpreadQuotes:
    """The same quotes, which report each time that they are repriced."""
    counted, steps = copy.copy(quotes), count()

    def repricer(pricer: CmsPricer) -> Callable[[Valuation], Array]:
        reprice = quotes.repricer(pricer)

        def step(valuation: Valuation) -> Array:
            progress("calibrating", next(steps), None)
            return reprice(valuation)

        return step

    counted.repricer = repricer  # type: ignore[method-assign]
    return counted


def _spread_quotes(market: Market, path: FilePath | None) -> CmsSpreadQuotes:
    rows = read_cms_spreads(path) if path else market.data.cms_spreads
    if not rows:
        raise CmsError(f"{market.data.folder} has no cms_spreads file; give one with --quotes")
    swap_curve = market.data.swap_curve
    funding = market.index("EURIBOR3M" if swap_curve == "EURIBOR6M" else swap_curve)
    spreads = [(row.maturity, row.tenor, row.bid, row.ask) for row in rows]
    return CmsSpreadQuotes(spreads, market.swap_index, funding, market.discount_curve)


def _free_parameters(
    live: LiveModel, fit: Sequence[str] | None
) -> dict[str, tuple[ql.SimpleQuote, float, float]]:
    names = [fit] if isinstance(fit, str) else fit
    names = names or next((group for group in MAIN_PARAMETERS if group[0] in live.quotes), [])
    free = {}
    for name in (part.replace("-", "_") for given in names for part in given.split(",")):
        live.model.check_takes(name)
        if name not in live.quotes or not isinstance(kind := PARAMETERS[name], Number):
            raise CmsError(f"{name} can be fitted only as a number, with a start given by --set")
        free[name] = live.quotes[name], kind.lowest, kind.highest
    return free
