"""From each subcommand's options to the function that does its work."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from ql_cms.cli.inputs import input_paths
from ql_cms.cli.interrupts import stop_if_interrupted
from ql_cms.errors import CmsError
from ql_cms.io.sheets import cells
from ql_cms.runs.calibration import calibrate_model
from ql_cms.runs.comparison import compare_pricers
from ql_cms.runs.job import Setup
from ql_cms.runs.price import price_trades
from ql_cms.runs.results import Progress, Results
from ql_cms.runs.risk import measure_risk
from ql_cms.runs.scenarios import apply_scenarios

Result = Results  # its released name
_LARGEST_BARE_TOLERANCE = 1e-3  # a bare 0.02 is meant as bp, not as 200 bp


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    """On a terminal only, and gone when the work is done."""
    if not sys.stderr.isatty():
        yield lambda *_: stop_if_interrupted()
        return
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns()[:3], progress.MofNCompleteColumn()
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("", total=None)

        def show(doing: str, done: int, total: int | None) -> None:
            stop_if_interrupted()
            new = doing != bar.tasks[0].description
            bar.update(task, description=doing, completed=done, total=total, refresh=new)

        yield show


def price(desk: Setup, options: Namespace) -> Results:
    if not vars(options).get("range"):
        return price_trades(desk, coupons=options.coupons)
    with _progress_bar() as progress:
        return price_trades(desk, coupons=options.coupons, model_range=True, progress=progress)


def sensitivities(desk: Setup, options: Namespace) -> Results:
    if options.replicate is not None and (options.only or options.by_trade):
        raise CmsError("--replicate goes with neither --only nor --by-trade")
    with _progress_bar() as progress:
        return measure_risk(
            desk,
            only=options.only,
            by_trade=options.by_trade,
            replicate=options.replicate,
            progress=progress,
        )


def scenarios(desk: Setup, options: Namespace) -> Results:
    if "scenarios" not in (paths := input_paths(options)):
        raise CmsError("give the shifts with --scenarios FILE")
    with _progress_bar() as progress:
        return apply_scenarios(
            desk,
            scenarios=paths["scenarios"],
            by_trade=options.by_trade,
            jobs=options.jobs,
            scheduler=options.scheduler,
            progress=progress,
        )


def fit(desk: Setup, options: Namespace) -> Results:
    with _progress_bar() as progress:
        return calibrate_model(
            desk,
            quotes=options.quotes,
            fit=options.fit,
            grid=vars(options).get("grid", False),
            save=options.save,
            strict=options.strict,
            progress=progress,
        )


def cross_validate(desk: Setup, options: Namespace) -> Results:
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
