import json
from pathlib import Path

import pytest

import ql_cms
from tests.desk import BOOKS, BP

STORED_MODEL = Path(__file__).with_name("model_v1.json")


@pytest.mark.parametrize("name", BOOKS)
def test_compare_on_the_small_books(run, shared, name):
    files = ("--market", shared / "markets" / name, "--trades", shared / "books" / BOOKS[name])
    found = run(
        "compare",
        *files,
        "--against",
        "linear-tsr",
        "--tolerance",
        "0.02bp",
        "--coupons",
        "--format",
        "json",
    )
    assert found.status == 0
    gaps = [abs(row["gap"]) for row in found.json()["coupons"]]
    assert len(gaps) == 248
    assert 0.0 < max(gaps) < 0.02 * BP
    broken = run("compare", *files, "--tolerance", "0.02bp")
    assert broken.status == 1
    assert "is over the tolerance" in broken.out


def test_risk_adds_up_and_explains_a_scenario(run, write):
    found = run("risk", "--model", "implied", "--by-trade", "--format", "json").json()
    rows = found["buckets"]
    assert {row["risk"] for row in rows} == {
        "delta",
        "gamma",
        "vega",
        "smile",
        "parameters",
        "theta",
    }
    totals = {}
    for risk in ("delta", "gamma", "vega", "theta"):
        totals[risk] = sum(
            row["value"] for row in rows if row["risk"] == risk and row["id"] is None
        )
        assert sum(
            row["value"] for row in rows if row["risk"] == risk and row["id"]
        ) == pytest.approx(totals[risk])
        assert sum(trade[risk] for trade in found["trades"]) == pytest.approx(totals[risk])
    shifts = write("s.csv", "scenario,quote,shift", "rates,E*,2bp", "vols,vol/*,0.05bp")
    rates, vols = run(
        "scenarios", "--model", "implied", "--scenarios", shifts, "--format", "json"
    ).json()["scenarios"]
    assert rates["change"] == pytest.approx(2 * totals["delta"] + 2 * totals["gamma"], rel=1e-4)
    assert vols["change"] == pytest.approx(0.05 * totals["vega"], rel=1e-3)


def test_risk_prints_its_ladders_and_the_replication(run):
    shown = run("risk", "--smile", "sabr", "--only", "parameters", "vega").out
    assert all(word in shown for word in ("sabr_beta +0.01", "sabr_nu +0.01", "expiry"))
    swaptions = run("risk", "--replicate", "cap", "--format", "json").json()["swaptions"]
    assert max(swaptions, key=lambda row: row["notional"])["strike"] == 0.035


def test_calibrate_saves_a_model_that_price_takes(run, tmp_path):
    path = tmp_path / "model.json"
    options = ("--wings", "power", "--fit", "thickness", "mean_reversion", "--format", "json")
    fitted = run("calibrate", *options, "--save", path).json()
    assert fitted["converged"]
    assert all(quote["inside"] for quote in fitted["quotes"])
    settings = [f"--set={row['name']}={row['value']!r}" for row in fitted["fitted"]]
    saved, by_hand = (
        run("price", *o, "--format", "json").json()
        for o in (["--model", path], ["--wings", "power", *settings])
    )
    assert saved["total"] == by_hand["total"] != run("price", "--format", "json").json()["total"]


def test_a_version_1_model_file_opens_whole(tmp_path):
    parameters = {"basis_beta": 0.9, "normalise": False, "thickness": 0.3, "sabr_beta": 0.4}
    model = ql_cms.load_model(STORED_MODEL)
    assert model == ql_cms.Model("implied", parameters, "sabr", "power")
    ql_cms.save_model(tmp_path / "again.json", model)
    assert ql_cms.load_model(tmp_path / "again.json") == model


DAMAGE = {
    "format version is 3": {"version": 3},
    "not a ql-cms model": {"format": None},
    "'paramters' is unknown": {"paramters": {}},
    "must map names": {"parameters": []},
    "basis_beta must be a number": {"parameters": {"basis_beta": "1"}},
    "basis_beta must be finite": {"parameters": {"basis_beta": float("nan")}},
    "normalise must be one of": {"parameters": {"normalise": 1}},
    "is unknown; ": {"wings": ["power"]},
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_model_file_is_refused(write, cause):
    path = write("model.json", json.dumps(json.loads(STORED_MODEL.read_text()) | DAMAGE[cause]))
    with pytest.raises(ql_cms.CmsError, match=f"model.json: .*{cause}"):
        ql_cms.load_model(path)


def test_a_cut_off_model_file_is_refused_by_line(write):
    with pytest.raises(ql_cms.CmsError, match=r"model\.json, line \d+, column"):
        ql_cms.load_model(write("model.json", STORED_MODEL.read_text()[:80]))


def test_a_fit_that_misses_the_quotes_fails_only_when_strict(run, write, tmp_path):
    rows = ["maturity,tenor,bid,ask", "10Y,10Y,30bp,31bp", "15Y,10Y,70bp,71bp"]
    options = ("calibrate", "--quotes", write("quotes.csv", *rows), "--save", tmp_path / "m.json")
    assert run(*options, "--strict").status == 1
    assert not (tmp_path / "m.json").exists()
    lenient = run(*options)
    assert lenient.status == 0
    assert "outside bid and ask" in lenient.out
    assert (
        run(
            "calibrate", "--wings", "power", "--strict", "--fit", "thickness", "mean_reversion"
        ).status
        == 0
    )


def test_overriding_a_model_files_smile_and_wings_sets_their_parameters_aside(run):
    others = ("--wings", "matched", "--smile", "interpolated", "--format", "json")
    overridden = run("price", "--model", STORED_MODEL, *others)
    by_hand = ("--model", "implied", "--set", "basis_beta=0.9", "--set", "normalise=false")
    assert overridden.json()["total"] == run("price", *by_hand, *others).json()["total"]
    assert "thickness" in overridden.err
    assert "sabr_beta" in overridden.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("calibrate", "--save", "a.json", "--output", "a.json"), "would overwrite"),
        (("price", "--report", "a.csv", "--output", "./a.csv"), "would overwrite"),
        (("price", "--report", "a.xlsx"), "must end in .html"),
        (("price", "--model", "monte-carlo", "--smile", "sabr"), "no use for a smile"),
    ],
)
def test_options_that_clash_are_refused_before_anything_is_written(
    run, tmp_path, monkeypatch, options, cause
):
    monkeypatch.chdir(tmp_path)
    result = run(*options)
    assert (result.status, list(tmp_path.iterdir())) == (2, [])
    assert cause in result.err
