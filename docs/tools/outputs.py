"""Run the manual's code blocks, and write their real outputs into it.

    python docs/tools/outputs.py [PAGE ...]

A page's blocks run in order, in one new folder and one namespace. docs/contributing.md lists the
kinds of block. tests/test_documents.py runs them in the same way, and compares.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_DIAGRAMS = ("architecture.md", "internals.md")

#: These install or test, and so cannot run inside a test. `.ci/run` has them, word for word.
RUN_BY_CI = (
    "python3 -m venv .venv",
    ".venv/bin/pip install -q -e '.[dev]'",
    ".venv/bin/ruff check .",
    ".venv/bin/ruff format --check .",
    ".venv/bin/mypy ql_cms",
    ".venv/bin/pytest -q -n auto",
)
#: tests/test_package.py installs from a wheel built from the checkout, and from such a URL.
FROM_GIT = "ql-cms[plot,xlsx] @ git+URL"
INSTALLS = (".venv/bin/pip install -q .", f"pip install '{FROM_GIT}'", "source .venv/bin/activate")

_FENCE = re.compile(
    r'^(?P<mark>```+|~~~+)(?P<language>\w*)(?: title="(?P<title>[^"]*)")?[^\n]*\n'
    r"(?P<text>.*?)^(?P=mark)$",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")
# Tables show basis points to three decimals, percentages to four and prices per 100 to six. Each
# may differ by 0.01 bp, and any figure by one in its last digit.
_SLACK_BY_DECIMALS = {3: 0.01, 4: 0.0001, 6: 0.0001}
# Money may differ by this share of its table's largest amount, as bumped risk does, but by no more
# than 0.01 bp of the largest notional in the manual.
_MONEY_SHARE, _MOST_MONEY = 5e-4, 25.0
# What `ql-cms check` must be told, to read a file that is no part of a market.
_FLAGS = {
    "sabr.csv": "--smile marked",
    "scenarios.csv": "--scenarios desk/scenarios.csv",
    "steps.csv": "--steps desk/steps.csv",
    "model.json": "--model desk/model.json",
}


class Block(NamedTuple):
    language: str
    title: str
    text: str
    line: int
    span: tuple[int, int]


def blocks(page: Path) -> list[Block]:
    source = page.read_text(encoding="utf-8")
    if stray := re.search(r"^[ >]*(```|~~~)", _FENCE.sub("", source), re.MULTILINE):
        raise ValueError(f"{page.name}: a block is indented or not closed: {stray[0]!r}")
    return [
        Block(
            found["language"],
            found["title"] or "",
            found["text"],
            source.count("\n", 0, found.start()) + 1,
            found.span("text"),
        )
        for found in _FENCE.finditer(source)
    ]


def _shell(script: str, status: int = 0) -> None:
    """In this process, which spares each command a second of imports."""
    for command in map(str.strip, re.split(r"\n|&&", script.replace("\\\n", " ").strip())):
        match shlex.split(command):
            case ["ql-cms" | ".venv/bin/ql-cms", *arguments]:
                if (found := main(arguments)) != status:
                    raise ValueError(f"{command} exits with {found}, not {status}")
            case ["cd", folder]:
                os.chdir(folder)
            case ["rm", *files]:
                for file in files:
                    Path(file).unlink()
            case _ if command not in (*RUN_BY_CI, *INSTALLS):
                raise ValueError(f"nothing runs {command}")


def _check_format(block: Block) -> None:
    """The file takes its place in the sample, and the command must find no fault."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ql_cms.init_folder("desk")
        Path("desk", block.title).write_text(block.text, encoding="utf-8")
        flags = _FLAGS.get(block.title, "")
        _shell(f"ql-cms check --market desk --trades desk/trades.csv {flags}")


def _run(block: Block, page: Path, names: dict[str, object]) -> None:
    if block.language == "python":
        exec(compile("\n" * block.line + block.text, str(page), "exec"), names)
    elif block.language == "sh":
        _shell(block.text, int(block.title.removeprefix("Exits with ") or 0))
    elif block.title.endswith(f".{block.language}") and "/" in block.title:
        Path(block.title).write_text(block.text, encoding="utf-8")
    elif block.title.endswith(f".{block.language}"):
        _check_format(block)
    elif block.language != "math" and (block.language != "text" or page.name not in WITH_DIAGRAMS):
        raise ValueError("nothing runs a block of this kind")


def real_outputs(page: Path) -> dict[Block, str]:
    """Run the page. For each output that it shows, what the block before that printed."""
    found, printed, names = {}, io.StringIO(), {"__name__": "page"}
    ql.IndexManager.instance().clearHistories()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, COLUMNS="80"),
        warnings.catch_warnings(action="error", category=ql_cms.CmsWarning),
    ):
        shutil.copytree(ROOT / "examples", "examples")
        for block in blocks(page):
            if block.title == "Output":
                found[block] = printed.getvalue()
                continue
            printed = io.StringIO()
            try:
                with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                    _run(block, page, names)
            except BaseException as error:
                error.add_note(f"{page.name}, block at line {block.line}\n{printed.getvalue()}")
                raise
    return found


def agree(shown: str, real: str) -> bool:
    """The same words, and the same numbers but for noise. The widths of columns do not count."""
    tables = [text.strip().split("\n\n") for text in (shown, real)]
    return len(tables[0]) == len(tables[1]) and all(map(_table_agrees, *tables))


def _table_agrees(shown: str, real: str) -> bool:
    old, new = (_NUMBER.split(" ".join(re.sub("--+", "--", t).split())) for t in (shown, real))
    if old[::2] != new[::2]:
        return False
    amounts = {text: abs(_value(text)) for text in old[1::2] if "," in text or _decimals(text) == 2}
    money = min(_MONEY_SHARE * max(amounts.values(), default=0.0), _MOST_MONEY)
    for was, now in zip(old[1::2], new[1::2], strict=True):
        decimals = _decimals(was)
        slack = money if was in amounts else _SLACK_BY_DECIMALS.get(decimals, 0.0)
        last_digit = 1.01 * 10.0**-decimals if decimals else 0.0  # counts and dates are exact
        if decimals != _decimals(now) or abs(_value(was) - _value(now)) > slack + last_digit:
            return False
    return True


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _decimals(number: str) -> int:
    return len(number.partition(".")[2])


def stale(page: Path) -> dict[Block, str]:
    """The real outputs that the page shows wrongly."""
    return {b: real for b, real in real_outputs(page).items() if not agree(b.text, real)}


def refresh(page: Path) -> None:
    source = before = page.read_text(encoding="utf-8")
    for block, real in reversed(real_outputs(page).items()):
        source = source[: block.span[0]] + real + source[block.span[1] :]
    if source != before:
        page.write_text(source, encoding="utf-8")
        print(f"refreshed {page.name}")


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(chosen)
