"""The entry point: run a subcommand, then print or write what it found."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ql_cms.cli.arguments import parser
from ql_cms.cli.commands import COMMANDS, Result
from ql_cms.cli.inputs import read_job
from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.io.disk import write_atomic
from ql_cms.reports.files import render_csv, render_json, render_xlsx
from ql_cms.reports.page import render_report
from ql_cms.runs.job import Desk
from ql_cms.table import Table

_FILE_FORMATS = ("csv", "json", "xlsx")


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a trade id may not suit the locale
    try:
        with quantlib_errors("QuantLib"):
            return 0 if _run(options) else 1
    except CmsError as error:
        print(f"ql-cms: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as when piped into head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(options: Namespace) -> bool:
    form = _output_format(options)
    desk = Desk(job := read_job(options))
    with job.blaming_lines():
        result = COMMANDS[options.command](desk, options)
        notes = ["the sample market and trades are made up"] * (
            options.market is None
        ) + desk.notes()
        title = f"{job.market.currency} {job.market.as_of}, {job.model.name}"
        if options.report is not None:
            write_atomic(
                options.report, render_report(desk, title, result.shown or result.tables, notes)
            )

    parameters = {**job.model.parameters, **{n: q.value() for n, q in desk.model.quotes.items()}}
    summary: dict[str, Any] = {"as_of": job.market.as_of, "model": job.model.name}
    summary |= {"smile": job.model.smile, "wings": job.model.wings, "parameters": parameters}
    summary |= {**result.summary, "notes": notes}
    if form == "table":
        print(_text(title, parameters, result, notes))
        return result.succeeded
    if form == "xlsx":
        write_atomic(options.output, render_xlsx(summary, result.tables))
    else:
        last = list(result.tables.values())[-1]
        text = render_csv(last) if form == "csv" else render_json(summary, result.tables)
        if options.output is None:
            sys.stdout.write(text)
        else:
            write_atomic(options.output, text.encode())
    if form == "csv" or options.output is not None:  # where the notes would not be seen
        for note in _all_notes(result.tables, notes):
            print(f"note: {note}", file=sys.stderr)
    return result.succeeded


def _output_format(options: Namespace) -> str:
    inputs = [vars(options).get(name) for name in ("trades", "scenarios", "quotes")]
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for name in ("output", "report", "save"):
        if path := vars(options).get(name):
            if (real := os.path.realpath(path)) in taken:
                raise CmsError(f"--{name} {path} would overwrite {taken[real]}")
            taken[real] = f"the file of --{name}"
    if options.report is not None and Path(options.report).suffix.lower() not in (".html", ".htm"):
        raise CmsError("--report must end in .html")
    if options.output is None:
        return options.format or "table"
    form = Path(options.output).suffix.lower().lstrip(".")
    if form not in _FILE_FORMATS or options.format not in (None, form):
        raise CmsError("--output must end in .csv, .json or .xlsx, and agree with any --format")
    return form


def _all_notes(tables: dict[str, Table], notes: list[str]) -> list[str]:
    return list(dict.fromkeys([*(n for table in tables.values() for n in table.notes), *notes]))


def _text(title: str, parameters: dict[str, Any], result: Result, notes: list[str]) -> str:
    marks = ", ".join(
        f"{n} {v:.6g}" if isinstance(v, float) else f"{n} {v}" for n, v in parameters.items()
    )
    tables = result.shown or result.tables
    blocks = [f"{title} ({marks})" if marks else title]
    for name, table in tables.items():
        heading = f"{name}\n" if len(tables) > 1 else ""
        blocks.append(f"{heading}{Table(table.columns, table.styles)}")
    facts = [
        f"{n}: {v:,.2f}" if isinstance(v, float) else f"{n}: {v}" for n, v in result.summary.items()
    ]
    blocks.append("\n".join(facts + [f"note: {note}" for note in _all_notes(tables, notes)]))
    return "\n\n".join(filter(None, blocks))
