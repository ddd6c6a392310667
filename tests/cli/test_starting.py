"""From nothing to a price: init, check, help, and what a run says of its inputs."""

import os
import re
import shlex

import pytest

import ql_cms
from ql_cms.runs import starter

SEASONED = [
    "old,cms_swap,10Y,2022-03-17,5Y,3M,1e7,,,,,,ESTR,",
    "older,cms_swap,5Y,2021-05-17,9Y,6M,1e7,,,,,,EURIBOR3M,",
]


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ql_cms.init_folder("desk")
    return "--market", "desk", "--trades", "desk/trades.csv"


def append(name, *rows):
    with open(f"desk/{name}", "a") as file:
        file.write("\n".join(rows) + "\n")


def test_the_commands_that_init_prints_all_work(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall("^  ql-cms (.*)", run("init", "my desk/eur").out, re.MULTILINE)
    assert [run(*shlex.split(command)).status for command in commands] == [0, 0, 0]
    assert ql_cms.load_model("my desk/eur/model.json").name == "implied"


def test_init_overwrites_nothing_and_leaves_nothing_if_it_fails(run, write, tmp_path, monkeypatch):
    mine = write("Curves.xlsx", "mine")
    refused = run("init", tmp_path)
    assert (refused.status, list(tmp_path.iterdir())) == (2, [mine])
    assert "already holds Curves.xlsx" in refused.err
    assert "cannot be made" in run("init", mine).err
    monkeypatch.setattr(starter, "RECOMMENDED", None)
    with pytest.raises(ql_cms.CmsError, match="must be a Model"):
        ql_cms.init_folder(tmp_path / "new")
    assert list((tmp_path / "new").iterdir()) == []


def test_check_lists_every_fault_and_prices_nothing(run, desk, monkeypatch):
    monkeypatch.setattr(ql_cms.CmsPricer, "law", None)
    monkeypatch.setattr(ql_cms.ReplicationPricer, "law", None)
    append("trades.csv", "x,cms_leg,10Y,soon,5Y,3M,1e7,,,,,,,", SEASONED[1])
    append("trades.csv", "y,cms_swap,10Y,2025-03-17,5Y,3M,1e7,,,,,,SOFR,")
    append("curves.csv", "EURIBOR3M,future,2025-05,3M,97.6")
    append("scenarios.csv", "typo,ESRT/*,1bp")
    checked = run("check", *desk, "--scenarios", "desk/scenarios.csv", "--format", "json")
    found = checked.json()
    assert checked.status == 2
    for said in (
        "'soon' is not a date",
        "no curve SOFR",
        "named ESRT",
        "Missing CMS5Y",
        "Missing EURIBOR3M",
    ):
        assert said in checked.err
    assert len(found["faults"]) == 5
    assert [row["name"] for row in found["left_out"]] == ["EURIBOR3M/future/2025-05/3M"]
    assert {"ESTR/ois/2D/10Y", "vol/5Y/10Y"} < {row["name"] for row in found["quotes"]}
    assert [(row["index"], row["date"]) for row in found["fixings"]] == [
        ("EURIBOR3M", "2024-11-14"),
        ("CMS5Y", "2024-11-14"),
    ]
    append("curves.csv", "ESTR,ois,2D,4Y,lots")
    assert all(said in run("check", *desk).err for said in ("'lots'", "'soon'"))


def test_check_takes_a_market_alone_and_misses_no_correlation(run, desk, write):
    assert "vol/EXPIRY/TENOR" in run("check", "--market", "desk").out
    header = "id,product,tenor,tenor2,start,end,frequency,notional,strike"
    trades = write("t.csv", header, "a,cms_spread_cap,20Y,5Y,2025-03-17,2Y,1Y,1e6,0")
    given = "--market", "desk", "--trades", trades
    assert "correlation of 20Y and 5Y" in run("check", *given).err
    assert run("price", *given).status == 2
    assert run("check", *given, "--set", "spread_correlation=0.9").status == 0


def test_all_missing_fixings_are_named_at_once_and_they_suffice(run, desk):
    append("trades.csv", *SEASONED)
    refused = run("price", *desk)
    assert refused.status == 2
    assert sorted(re.findall(r"Missing (\w+) fixings for ([^;]*)", refused.err)) == [
        ("CMS10Y", "2024-12-13"),
        ("CMS5Y", "2024-11-14"),
        ("ESTR", "each business day from 2024-12-17 to 2025-01-14"),
        ("EURIBOR3M", "2024-11-14"),
    ]
    needed = run("check", *desk, "--format", "json").json()["fixings"]
    append("fixings.csv", *(f"{row['index']},{row['date']},2.5%" for row in needed))
    assert run("price", *desk).status == run("check", *desk).status == 0


@pytest.mark.parametrize(
    ("shift", "said"),
    [
        ("all rates,0.10", "read as 1,000 bp; write 0.1%"),
        ("vol/*,10%", "added, not multiplied"),
        ("ESTR/*,0.0025bp", "is the unit right"),
        ("all rates,0.02", None),
    ],
)
def test_a_shift_that_looks_like_a_slip_gets_a_note(run, write, shift, said):
    path = write("s.csv", "scenario,quote,shift", f"up,{shift}")
    notes = run("scenarios", "--scenarios", path, "--model", "hagan", "--format", "json").json()[
        "notes"
    ]
    assert [said in note for note in notes if "the shift of" in note] == [True] * bool(said)


def test_names_that_look_alike_are_one_scenario_or_noted(run, tmp_path):
    rows = ["scenario,quote,shift", "a\u00a0b,ESTR/*,1bp", "a  b,EURIBOR*,1bp", "A b,vol/*,1bp"]
    (tmp_path / "s.csv").write_text("\n".join(rows), encoding="utf-8")
    found = run("scenarios", "--scenarios", tmp_path / "s.csv", "--format", "json").json()
    assert [row["scenario"] for row in found["scenarios"]] == ["a b", "A b"]
    assert any("are two scenarios" in note for note in found["notes"])


def test_a_slip_in_the_trades_reaches_every_output(run, desk):
    append("trades.csv", "slip,cms_leg,10Y,2025-03-17,5Y,3M,1e7,,0.15,,,,,")
    said = "0.15 is read as 15%"
    assert said in " ".join(run("price", *desk).out.split())
    assert said in run("price", *desk, "--format", "csv").err
    assert said in run("risk", *desk, "--only", "gamma", "--format", "json").out


def test_no_input_is_overwritten_from_the_command_or_from_python(run, desk, tmp_path):
    os.link("desk/curves.csv", "linked.csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    model = "--model", "desk/model.json"
    for path in ("desk/curves.csv", "desk/../desk/trades.csv", "linked.csv", "desk/model.json"):
        assert "would overwrite an input" in run("price", *desk, *model, "--output", path).err
    assert "would be read as a file" in run("price", *desk, "--output", "desk/fixings.xlsx").err
    assert "would overwrite" in run("calibrate", *desk[:2], "--save", "desk/market.toml").err
    results = ql_cms.price_trades("desk/trades.csv", "desk")
    for path in ("desk/trades.csv", "desk/swaption_vols.csv"):
        with pytest.raises(ql_cms.CmsError, match="would overwrite"):
            ql_cms.write_results(path, results)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    assert run("price", *desk, "--output", "desk/prices.csv").status == 0


def test_help_names_the_default_model(run, capsys):
    for command in ([], ["price"], ["risk"]):
        with pytest.raises(SystemExit):
            run(*command, "--help")
        assert "The default model is linear-tsr" in capsys.readouterr().out
