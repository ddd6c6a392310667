"""The entry point: run a subcommand, then print or write what it found."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ql_cms.cli.arguments import parser
from ql_cms.cli.commands import COMMANDS
from ql_cms.cli.inputs import read_job
from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.reports.files import (
    FORMATS,
    render,
    write_results,
)
from ql_cms.reports.page import write_report
from ql_cms.runs.job import Desk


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
    desk = Desk(read_job(options))
    results = COMMANDS[options.command](desk, options)
    if options.market is None:
        results.input_notes.insert(0, "the sample market and trades are made up")
    if options.report is not None:
        with desk.blaming_lines():
            write_report(options.report, results)
    if options.output is not None:
        write_results(options.output, results)
    elif form == "table":
        print(results)
    else:
        sys.stdout.write(render(results, form).decode())
    if form == "csv" or options.output is not None:  # where the notes would not be seen
        for note in results.notes:
            print(f"note: {note}", file=sys.stderr)
    return results.succeeded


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
    if form not in FORMATS or options.format not in (None, form):
        raise CmsError("--output must end in .csv, .json or .xlsx, and agree with any --format")
    return form
