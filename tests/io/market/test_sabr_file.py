"""A desk's SABR marks as a market's file, through every subcommand."""

import json
import shutil

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from tests.desk import BP

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

MARKS = {
    ("1Y", "2Y"): (0.036, 0.5, 0.45, 0.1),
    ("1Y", "30Y"): (0.031, 0.5, 0.4, 0.0),
    ("20Y", "2Y"): (0.029, 0.5, 0.2, -0.1),
    ("20Y", "30Y"): (0.026, 0.5, 0.2, -0.2),
}
HEADER = "expiry,tenor,alpha,beta,nu,rho"
ROWS = [",".join(map(str, (*node, *mark))) for node, mark in MARKS.items()]


@pytest.fixture
def marked(tmp_path):
    """The sample with marks in place of its vols. Its market.toml gives a shift of 4%."""

    def write(*lines, vols=False):
        folder = shutil.copytree(ql_cms.SAMPLE, tmp_path / "market", dirs_exist_ok=True)
        if not vols:
            (folder / "swaption_vols.csv").unlink()
        (folder / "sabr.csv").write_text("\n".join(lines or [HEADER, *ROWS]))
        return folder

    return write


def vol_at(market, expiry, tenor, offset=0.0):
    section = market.volatility.smileSection(ql.Period(expiry), ql.Period(tenor))
    return section, section.volatility(section.atmLevel() + offset)


@pytest.mark.parametrize(
    ("header", "ending", "shift", "kind"),
    [
        (HEADER, "", 0.04, ql.ShiftedLognormal),
        ("Expiry,Tenor,Alpha,Beta,Volvol,Rho,Shift (%)", ",3", 0.03, ql.ShiftedLognormal),
        (f"{HEADER},shift,vol_type", ",0.05,normal", 0.05, ql.Normal),
    ],
)
def test_the_cube_gives_quantlibs_sabr_vols(marked, header, ending, shift, kind):
    market = ql_cms.load_market(marked(header, *(row + ending for row in ROWS)))
    section, vol = vol_at(market, "20Y", "2Y", 0.01)
    forward, years = section.atmLevel(), section.exerciseTime()
    expected = ql.shiftedSabrVolatility(
        forward + 0.01, forward, years, *MARKS["20Y", "2Y"], shift, kind
    )
    assert vol == pytest.approx(expected, rel=1e-9)
    assert any("shift of market.toml, 4%" in note for note in market.notes) == (not ending)


def test_marks_alone_serve_any_smile_and_beside_vols_only_on_request(marked):
    def priced(folder, smile, **parameters):
        model = ql_cms.Model(parameters=parameters, smile=smile)
        return ql_cms.price_trades(folder / "trades.csv", folder, model)

    alone = priced(marked(), "interpolated").summary
    assert priced(marked(), "sabr", sabr_beta=0.1).summary == alone
    assert any("sabr_beta is unused" in n for n in priced(marked(), "sabr", sabr_beta=0.1).notes)
    assert priced(marked(vols=True), "marked").summary == alone
    released = priced(ql_cms.SAMPLE, "interpolated").summary
    for lines in ([HEADER, *ROWS], ["my own notes"]):
        beside = priced(marked(*lines, vols=True), "interpolated")
        assert beside.summary == released != alone
        assert any("sabr file is not used" in note for note in beside.notes)
    with pytest.raises(ql_cms.CmsError, match=r"sabr\.csv, line 1: no header"):
        priced(marked("my own notes", vols=True), "marked")
    with pytest.raises(ql_cms.CmsError, match="has no sabr"):
        priced(ql_cms.SAMPLE, "marked")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("5Y,5Y,0.03,50,0.3,0,4%", "beta: '50' is outside"),
        ("5Y,5Y,0.03,0.5,30,0,4%", "nu: '30' is outside"),
        ("5Y,5Y,0.03,0.5,0.3,-1,4%", "rho"),
        ("5Y,5Y,85,0,0.3,0,4%", "alpha: 85 is implausible"),
        ("5Y,5Y,0.03,0.5,0.3,0,2%", "shift: the marks share one shift"),
        ("12M,2Y,0.03,0.5,0.45,0.1,4%", "alpha: 0.03 conflicts"),
    ],
)
def test_a_bad_mark_is_refused(marked, row, cause):
    with pytest.raises(ql_cms.CmsError, match=f"sabr.csv, line 3, column {cause}"):
        ql_cms.load_market(marked(f"{HEADER},shift", f"{ROWS[0]},4%", row))


def test_marks_with_no_shift_anywhere_say_so(marked):
    settings = marked() / "market.toml"
    settings.write_text(settings.read_text().partition("[sabr]")[0])
    assert any("taken as unshifted" in n for n in ql_cms.load_market(settings.parent).notes)


def test_an_alpha_in_the_wrong_unit_is_warned_of(marked):
    with pytest.warns(ql_cms.CmsWarning, match="line 6: the 5Y x 2Y vol is read as"):
        ql_cms.load_market(marked(HEADER, *ROWS, "5Y,2Y,0.33,0.5,0.3,0"))


@pytest.mark.parametrize("kind", ["lognormal", "normal"])
def test_risk_to_each_mark_and_vega_match_full_revaluation(marked, kind):
    folder = marked(f"{HEADER},vol_type", *(f"{row},{kind}" for row in ROWS))
    market = ql_cms.load_market(folder)
    legs = ql_cms.load_trades(folder / "trades.csv", market)
    book = ql_cms.Book(
        {n: legs[n] for n in ("leg", "cap")},
        ql_cms.Model().on(market).pricers,
        market.discount_curve,
    )
    risk = ql_cms.measure_risk(book, market, only=["vega", "smile"])
    found = {(row["risk"], row["bucket"]): row["value"] for row in risk["buckets"].records()}
    assert len(found) == 4 + 16

    def state(node):
        section, _ = vol_at(market, *node)
        premium = section.optionPrice(section.atmLevel())
        return np.array([book.npvs().sum(), premium * np.sqrt(2 * np.pi / section.exerciseTime())])

    node = "20Y", "2Y"
    for name, unit in {"alpha": BP, "beta": 0.01, "nu": 0.01, "rho": 0.01}.items():
        quote = market.quotes[label := f"sabr/20Y/2Y/{name}"]
        start, sides = quote.value(), []
        for step in (0.05 * unit, -0.05 * unit):
            quote.setValue(start + step)
            sides.append(state(node))
        quote.setValue(start)
        npv, vol = sides[0] - sides[1]
        assert found["sabr", label] == pytest.approx(10 * npv, rel=2e-3)
        if name == "alpha":
            assert found["vega", "20Y/2Y"] == pytest.approx(npv / vol * BP, rel=2e-3)

    shifts = {
        "vols": {"vol/*": 0.2 * BP},
        "named": {"all vols": 0.2 * BP},
        "nu": {"sabr/*/nu": 1e-4},
    }
    vols, named, nu = ql_cms.apply_scenarios(book, market, scenarios=shifts)["scenarios"].change
    assert vols == named == pytest.approx(0.2 * risk.summary["vega"], rel=5e-3)
    assert nu == pytest.approx(0.01 * risk["trades"]["sabr_nu +0.01"].sum(), rel=5e-3)


@pytest.mark.parametrize(
    "command",
    [
        "check",
        "price --model implied",
        "risk --only sabr theta",
        "scenarios",
        "compare --against linear-tsr",
        "calibrate",
    ],
)
def test_every_subcommand_works_on_marks(marked, tmp_path, command):
    folder, (name, *options) = marked(), command.split()
    (folder / "few.csv").write_text(
        "id,product,tenor,start,end,frequency,notional\na,cms_leg,10Y,2026-03-17,3Y,1Y,1e6"
    )
    (folder / "cms_spreads.csv").write_text("maturity,tenor,bid,ask\n2Y,10Y,36bp,38bp")
    options += ["--market", folder, "--output", tmp_path / "out.json"]
    options += ["--trades", folder / "few.csv"] * (name != "calibrate")
    options += ["--scenarios", folder / "scenarios.csv"] * (name == "scenarios")
    options += ["--report", tmp_path / "page.html"] * (name != "check")
    assert main([name, *map(str, options)]) == 0
    assert json.loads((tmp_path / "out.json").read_text())["smile"] == "marked"
    assert name == "check" or "cannot be charted" not in (tmp_path / "page.html").read_text("utf-8")
