"""How a run ends, and how its tables fit a terminal."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ql_cms
from ql_cms.cli import commands

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and /dev/full")


def failing_with(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "status", "said"),
    [(MemoryError(), 2, "out of memory"), (KeyboardInterrupt(), 130, "interrupted")],
)
def test_a_run_that_is_cut_short_ends_in_one_line(run, monkeypatch, error, status, said):
    monkeypatch.setitem(commands.COMMANDS, "price", failing_with(error))
    found = run("price")
    assert (found.status, found.out, found.err.count("\n")) == (status, "", 1)
    assert said in found.err


def test_a_ctrl_c_that_a_library_swallows_still_stops_the_run(run, monkeypatch, tmp_path):
    def swallowing(desk, options):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return commands.price(desk, options)

    monkeypatch.setitem(commands.COMMANDS, "price", swallowing)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("price", "--output", tmp_path / "out.csv").status == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert list(tmp_path.iterdir()) == []


@posix
@pytest.mark.parametrize("moment", ["loading", "starting workers"])
def test_ctrl_c_gives_one_line_whenever_it_comes(moment):
    with subprocess.Popen(
        [sys.executable, "-m", "ql_cms", "scenarios", "--jobs", "2"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        here = Path(f"/proc/{process.pid}")
        while process.poll() is None and not (
            "numpy" in (here / "maps").read_text()
            if moment == "loading"
            else len((here / f"task/{process.pid}/children").read_text().split()) > 2
        ):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)  # to the workers too, as a terminal does
        assert process.communicate()[1] == "ql-cms: interrupted\n"
    assert process.returncode == 130


@posix
def test_a_full_disk_gives_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "ql_cms", "price"]
        found = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (found.returncode, found.stderr.count("\n")) == (2, 1)
    assert "No space left" in found.stderr


@pytest.mark.parametrize(
    ("module", "options", "extra"),
    [
        ("matplotlib.figure", "--report out.html", "plot"),
        ("openpyxl", "--output out.xlsx", "xlsx"),
        ("distributed", "--scheduler unused", "dask"),
    ],
)
def test_a_missing_extra_is_reported_before_the_work(run, monkeypatch, module, options, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setitem(commands.COMMANDS, "scenarios", failing_with(AssertionError))
    assert f"pip install 'ql-cms[{extra}]'" in run("scenarios", *options.split()).err


def test_compare_gives_no_verdict_without_a_tolerance(run):
    command = "compare", "--against", "analytic-hagan"
    found = run(*command, "--format", "json")
    assert (found.status, found.json()["passed"]) == (0, None)
    assert any("funding leg" in note for note in found.json()["notes"])
    assert "passed" not in run(*command).out
    assert run(*command, "--tolerance", "0.1bp", "--format", "json").json()["passed"] is False


@pytest.mark.parametrize(
    "command", ["price --coupons", "risk --model hagan", "compare --coupons", "calibrate", "check"]
)
def test_tables_fit_80_columns_and_lose_no_number(run, monkeypatch, command):
    shown = {}
    for width in (80, 400):
        monkeypatch.setenv("COLUMNS", str(width))
        shown[width] = run(*command.split()).out
    assert max(map(len, shown[80].splitlines())) <= 80
    narrow, wide = (sorted(re.findall(r"-?[\d,]+\.\d+", text)) for text in shown.values())
    assert narrow == wide != []


@pytest.mark.filterwarnings("default::ql_cms.errors.CmsWarning")
def test_a_products_own_warning_is_one_note_that_names_its_line(run, write):
    rows = [f"{name},cms_floor,10Y,2025-03-17,5Y,1Y,1mm,30%" for name in "ab"]
    trades = write("trades.csv", "id,product,tenor,start,end,frequency,notional,strike", *rows)
    done = run("price", "--market", ql_cms.SAMPLE, "--trades", trades)
    said = "a strike of 0.3 is 30%, as rates are decimals"
    assert (done.status, done.err) == (0, f"note: {trades}, line 2 (and 1 more): {said}\n")
