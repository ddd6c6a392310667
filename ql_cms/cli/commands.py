"""What each subcommand works out."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

from ql_cms import SAMPLE
from ql_cms.calibration.fit import calibrate
from ql_cms.calibration.quotes import CmsSpreadQuotes
from ql_cms.errors import CmsError
from ql_cms.io.market.folder import read_cms_spreads
from ql_cms.io.market.scenario_file import read_scenarios
from ql_cms.io.models.catalogue import PARAMETERS, Number
from ql_cms.io.models.file import save_model
from ql_cms.io.sheets import cells
from ql_cms.runs import risk
from ql_cms.runs.job import Desk
from ql_cms.runs.scenarios import run_scenarios
from ql_cms.table import Table
from ql_cms.validation.comparison import compare

# Fitted by default: the first of these that the model has.
_MAIN_PARAMETERS = (["sabr_beta"], ["thickness"], ["mean_reversion"], ["basis_beta"], list("abk"))


class Result(NamedTuple):
    """A CSV holds the last of `tables`. A terminal shows `shown`, if given, in their place."""

    tables: dict[str, Table]
    summary: dict[str, Any]
    succeeded: bool = True
    shown: dict[str, Table] | None = None


def price(desk: Desk, options: Namespace) -> Result:
    tables = {"trades": desk.book.summary()}
    if options.coupons:
        tables["coupons"] = desk.book.coupons()
    return Result(tables, {"total": float(tables["trades"].npv.sum())})


def sensitivities(desk: Desk, options: Namespace) -> Result:
    if options.replicate is not None:
        if options.only or options.by_trade:
            raise CmsError("--replicate goes with neither --only nor --by-trade")
        return Result({"swaptions": desk.book.replication(options.replicate)}, {})
    ladders = {name: risk.MEASURES[name](desk) for name in options.only or risk.MEASURES}
    trades, buckets = (
        risk.by_trade(desk.book.ids, ladders),
        risk.by_bucket(ladders, options.by_trade),
    )
    shown = {name: ladder.grid() if name == "vega" else ladder for name, ladder in ladders.items()}
    shown |= {"trades": trades} | ({"buckets": buckets} if options.by_trade else {})
    return Result({"trades": trades, "buckets": buckets}, {}, shown=shown)


def scenarios(desk: Desk, options: Namespace) -> Result:
    from rich.console import Console
    from rich.progress import Progress

    if options.scenarios is None and options.market is not None:
        raise CmsError("give the shifts with --scenarios FILE")
    if options.jobs < 1 or (options.jobs > 1 and options.scheduler):
        raise CmsError("--jobs takes a positive number, and does not go with --scheduler")
    shifts = read_scenarios(options.scenarios or SAMPLE / "scenarios.csv")
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("scenarios", total=len(shifts))
        totals, trades = run_scenarios(
            desk, shifts, options.jobs, options.scheduler, lambda: bar.advance(task)
        )
    failed = [
        f"{row['scenario']} failed: {row['note']}" for row in totals.records() if row["failed"]
    ]
    tables = {"scenarios": totals}
    if options.by_trade:
        tables["trades"] = Table(trades.columns, trades.styles, failed)
    return Result(tables, {}, not failed)


def fit(desk: Desk, options: Namespace) -> Result:
    market, model, live = desk.market, desk.job.model, desk.model
    rows = read_cms_spreads(options.quotes) if options.quotes else market.data.cms_spreads
    if not rows:
        raise CmsError(f"{market.data.folder} has no cms_spreads file; give one with --quotes")
    swap_curve = market.data.swap_curve
    funding = market.index("EURIBOR3M" if swap_curve == "EURIBOR6M" else swap_curve)
    spreads = [(row.maturity, row.tenor, row.bid, row.ask) for row in rows]
    quotes = CmsSpreadQuotes(spreads, market.swap_index, funding, market.discount_curve)

    names = options.fit or next(
        (group for group in _MAIN_PARAMETERS if group[0] in live.quotes), []
    )
    free = {}
    for name in (part.replace("-", "_") for given in names for part in given.split(",")):
        model.check_takes(name)
        if name not in live.quotes or not isinstance(kind := PARAMETERS[name], Number):
            raise CmsError(f"{name} can be fitted only as a number, with a start given by --set")
        free[name] = live.quotes[name], kind.lowest, kind.highest
    result = calibrate(live.cms_pricer, quotes, free)
    summary: dict[str, Any] = {"converged": result.converged}
    inside = bool(result.quotes.inside.all())
    accepted = result.converged and (inside or not options.strict)
    if options.save is not None and accepted:
        # Every number in use is saved, so that the file does not lean on defaults.
        marks = {**model.parameters, **{name: q.value() for name, q in live.quotes.items()}}
        record = {"as_of": market.data.as_of.isoformat(), "fitted": result.parameters.records()}
        record["quotes"] = result.quotes.records()
        save_model(options.save, replace(model, parameters=marks), record)
        summary["saved"] = options.save
    return Result({"fitted": result.parameters, "quotes": result.quotes}, summary, accepted)


def cross_validate(desk: Desk, options: Namespace) -> Result:
    marks, tolerance = desk.model.quotes, options.tolerance
    if tolerance is not None:
        written, tolerance = tolerance, cells.argument(cells.rate, tolerance, "--tolerance")
        if written.strip()[-1:].isdigit() and tolerance > 1e-3:
            raise CmsError(f"--tolerance: give the unit, as in {written}bp")
    if desk.market.data.vols[0].vol_type != "normal" and "lower" not in desk.job.model.parameters:
        marks["lower"].setValue(0.0)  # QuantLib refuses less
    found = compare(
        desk.legs,
        desk.market.volatility,
        desk.market.discount_curve,
        against=options.against,
        mean_reversion=marks["mean_reversion"],
        bounds=(marks["lower"].value(), marks["upper"].value()),
        correlation=desk.model.correlation,
        tolerance=tolerance,
    )
    tables = {"trades": found.trades} | ({"coupons": found.coupons} if options.coupons else {})
    return Result(tables, {"passed": found.passed}, found.passed)


COMMANDS = {
    "price": price,
    "risk": sensitivities,
    "scenarios": scenarios,
    "calibrate": fit,
    "compare": cross_validate,
}
