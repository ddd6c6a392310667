"""A named model, fitted to a market's CMS swap spreads."""

from collections.abc import Sequence

import QuantLib as ql

from ql_cms.calibration.fit import calibrate
from ql_cms.calibration.quotes import CmsSpreadQuotes
from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.folder import read_cms_spreads
from ql_cms.io.market.live import Market
from ql_cms.io.models.catalogue import MAIN_PARAMETERS, PARAMETERS, Number
from ql_cms.io.models.file import save_model
from ql_cms.io.models.model import LiveModel
from ql_cms.runs.job import ModelSource, Setup, set_up
from ql_cms.runs.results import Results


def calibrate_model(
    market: FilePath | Market | Setup,
    model: ModelSource = None,
    *,
    quotes: FilePath | CmsSpreadQuotes | None = None,
    fit: Sequence[str] | None = None,
    save: FilePath | None = None,
    strict: bool = False,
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
    if not isinstance(quotes, CmsSpreadQuotes):
        quotes = _spread_quotes(setup.market, quotes)
    found = calibrate(live.cms_pricer, quotes, _free_parameters(live, fit))
    accepted = found.converged and (bool(found.quotes.inside.all()) or not strict)
    tables = {"fitted": found.parameters, "quotes": found.quotes}
    results = Results(tables, {"converged": found.converged}, accepted).about(setup, "calibrate")
    if save is not None and accepted:
        assert results.model is not None
        record: dict[str, object] = {"as_of": setup.market.data.as_of.isoformat()}
        save_model(save, results.model, record | {n: t.records() for n, t in tables.items()})
        results.summary["saved"] = str(save)
    return results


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
