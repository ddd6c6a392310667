"""From the command's options to a job."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ql_cms import SAMPLE
from ql_cms.errors import CmsError
from ql_cms.io.market.folder import read_market
from ql_cms.io.models.catalogue import MODELS, PARAMETERS, Choice
from ql_cms.io.models.file import load_model
from ql_cms.io.models.model import Model
from ql_cms.io.sheets import cells
from ql_cms.io.trades.file import read_trades
from ql_cms.runs.job import Job


def read_job(options: Namespace) -> Job:
    with_trades = options.command != "calibrate"
    if with_trades and (options.market is None) != (options.trades is None):
        raise CmsError("give both --market and --trades, or neither for the made-up sample")
    model = _model(options)
    market = read_market(SAMPLE if options.market is None else options.market)
    path = SAMPLE / "trades.csv" if options.trades is None else options.trades
    return Job(market, tuple(read_trades(path)) if with_trades else (), model)


def _model(options: Namespace) -> Model:
    from_file = options.model not in MODELS and (
        "." in options.model or Path(options.model).exists()
    )
    model = load_model(options.model) if from_file else Model(options.model)
    wings = "truncated" if options.command == "compare" else options.wings
    marks = model.parameters
    model = Model(model.name, {}, options.smile or model.smile, wings or model.wings)
    parameters = {name: mark for name, mark in marks.items() if name in model.takes()}
    if unused := [name for name in marks if name not in parameters]:
        cause = f"with the {model.smile} smile and {model.wings} wings"
        print(f"note: {cause}, {options.model}'s {', '.join(unused)} is unused", file=sys.stderr)
    for setting in options.set:
        name, equals, written = setting.partition("=")
        if not equals:
            raise CmsError(f"--set takes NAME=VALUE, not {setting!r}")
        name = name.strip().replace("-", "_")
        model.check_takes(name)
        kind = PARAMETERS[name]
        if not isinstance(kind, Choice):
            reader = cells.number(kind.lowest, kind.highest, ("%", "bp"))
        elif isinstance(kind.default, bool):
            reader = cells.boolean
        else:
            reader = cells.choice(map(str, kind.options))
        parameters[name] = cells.argument(reader, written, f"--set {name}")
    return replace(model, parameters=parameters)
