"""From each subcommand's options to the function that does its work."""

import sys
from argparse import Namespace

from ql_cms import SAMPLE
from ql_cms.errors import CmsError
from ql_cms.io.sheets import cells
from ql_cms.runs.calibration import calibrate_model
from ql_cms.runs.comparison import compare_pricers
from ql_cms.runs.job import Desk
from ql_cms.runs.price import price_trades
from ql_cms.runs.results import Results
from ql_cms.runs.risk import measure_risk
from ql_cms.runs.scenarios import apply_scenarios

Result = Results  # its released name
_LARGEST_BARE_TOLERANCE = 1e-3  # a bare 0.02 is meant as bp, not as 200 bp


def price(desk: Desk, options: Namespace) -> Results:
    return price_trades(desk, coupons=options.coupons)


def sensitivities(desk: Desk, options: Namespace) -> Results:
    if options.replicate is not None and (options.only or options.by_trade):
        raise CmsError("--replicate goes with neither --only nor --by-trade")
    return measure_risk(
        desk, only=options.only, by_trade=options.by_trade, replicate=options.replicate
    )


def scenarios(desk: Desk, options: Namespace) -> Results:
    from rich.console import Console
    from rich.progress import Progress

    if options.scenarios is None and options.market is not None:
        raise CmsError("give the shifts with --scenarios FILE")
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("scenarios")
        return apply_scenarios(
            desk,
            scenarios=options.scenarios or SAMPLE / "scenarios.csv",
            by_trade=options.by_trade,
            jobs=options.jobs,
            scheduler=options.scheduler,
            progress=lambda _, done, total: bar.update(task, completed=done, total=total),
        )


def fit(desk: Desk, options: Namespace) -> Results:
    return calibrate_model(
        desk, quotes=options.quotes, fit=options.fit, save=options.save, strict=options.strict
    )


def cross_validate(desk: Desk, options: Namespace) -> Results:
    tolerance = written = options.tolerance
    if written is not None:
        tolerance = cells.argument(cells.rate, written, "--tolerance")
        if written.strip()[-1:].isdigit() and tolerance > _LARGEST_BARE_TOLERANCE:
            raise CmsError(f"--tolerance: give the unit, as in {written}bp")
    return compare_pricers(
        desk, against=options.against, tolerance=tolerance, coupons=options.coupons
    )


COMMANDS = {
    "price": price,
    "risk": sensitivities,
    "scenarios": scenarios,
    "calibrate": fit,
    "compare": cross_validate,
}
