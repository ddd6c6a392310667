"""Each run's page opens with its answer, and its workbook has real formats."""

import json
import re
import shutil
import subprocess
from html import unescape

import openpyxl
import pytest

import ql_cms
from ql_cms.cli.main import main

PAGES = {
    "price --set mean_reversion=2%": ("Valuation", "total", "NPV by trade"),
    "risk --only delta vega": ("Risk", "delta", "Delta by tenor"),
    "scenarios": ("Scenarios", "worst_change", "Change in NPV by scenario"),
    "calibrate": ("Calibration", "worst_error", "The fit inside bid and ask"),
    "compare --against linear-tsr --tolerance 0.00001bp": ("Comparison", "worst_gap", "Gaps by"),
}


def written(folder, command):
    page, figures = folder / "page.html", folder / "figures.json"
    main([*command.split(), "--report", str(page), "--output", str(figures)])
    return page, json.loads(figures.read_text())


@pytest.mark.parametrize("command", PAGES)
def test_a_page_gives_the_answer_then_the_model_the_notes_and_its_chart(command, tmp_path):
    title, figure, chart = PAGES[command]
    page, found = written(tmp_path, command)
    html = page.read_text(encoding="utf-8")
    text = " ".join(unescape(re.sub("<[^>]*>", " ", html.partition("<body>")[2])).split())
    size = found[figure]
    answer = f"{size * 1e4:.4g} bp" if abs(size) < 1 else f"{size:,.2f} EUR"
    reversion = f"mean_reversion {found['parameters']['mean_reversion']:.6g} "
    parts = [answer, "Model and inputs", reversion, "market sample", "are made up", chart]
    at = 0
    for part in parts:
        at = text.index(part, at)
    assert text.startswith(title)
    assert ("Verdict Failed" in text) == command.startswith("compare")
    assert html.index("<svg") < html.index("<table")


def test_a_browser_shows_the_answer_on_the_first_screen(tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    page, found = written(tmp_path, "risk --only delta vega")
    measure = """<script>document.title = JSON.stringify({
      answer: document.querySelector(".answer").innerText,
      bottom: document.querySelector(".answer").getBoundingClientRect().bottom,
      charts: [...document.querySelectorAll("svg")].map(svg => svg.clientHeight),
      overflow: document.documentElement.scrollWidth - innerWidth})</script>"""
    page.write_bytes(page.read_bytes() + measure.encode())
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"
    options = "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", "--window-size=600,800"
    command = [browser, *offline, *options, "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert f"{found['vega']:,.2f}" in seen["answer"]
    assert seen["bottom"] < 400
    assert [height > 100 for height in seen["charts"]] == [True, True]
    assert seen["overflow"] <= 0


def test_a_large_book_gives_a_small_page_and_user_text_stays_text(tmp_path):
    names = [r"$\bad$ <i>金利</i>", *(f"t{n}" for n in range(299))]
    rows = [f"{id},cms_leg,10Y,2025-03-17,5Y,6M,{400 - n}k" for n, id in enumerate(names)]
    path = tmp_path / "trades.csv"
    path.write_text("\n".join(["id,product,tenor,start,end,frequency,notional", *rows]), "utf-8")
    market = ql_cms.load_market(ql_cms.SAMPLE)
    results = ql_cms.price_trades(path, market, ql_cms.Model("hagan"), coupons=True)
    market.quotes["vol/5Y/10Y"].setValue(0.01)
    ql_cms.write_report(tmp_path / "page.html", results)
    html = (tmp_path / "page.html").read_text("utf-8")
    assert "the 20 largest of 300" in html
    assert "3,000 rows; the first 2,500 are here" in html
    assert html.count(f"{results.summary['total']:,.2f}") == 3  # the answer, and both tables' feet
    assert "<i>" not in html
    assert r"$\bad$ &lt;i&gt;金利&lt;/i&gt;</text>" in html
    assert "the market has moved since this run" in html


def test_a_workbook_has_basis_points_a_vega_grid_and_a_row_for_each_parameter(tmp_path):
    given = (
        ql_cms.SAMPLE / "trades.csv",
        ql_cms.SAMPLE,
        ql_cms.Model("implied-linear", {"basis_beta": 0.9}),
    )
    prices, risk = ql_cms.price_trades(*given), ql_cms.measure_risk(*given, only=["vega"])
    books = []
    for results in (prices, risk):
        ql_cms.write_results(tmp_path / "out.xlsx", results)
        books.append(openpyxl.load_workbook(tmp_path / "out.xlsx"))
    swap = {
        heading.value: cell
        for heading, cell in zip(*(books[0]["trades"][n] for n in (1, 4)), strict=True)
    }
    assert swap["fair_spread (bp)"].value == pytest.approx(1e4 * prices["trades"].fair_spread[2])
    assert "bp" in swap["fair_spread (bp)"].number_format
    summary = {row[0].value: row[1] for row in books[0]["summary"].rows}
    assert (summary["basis_beta"].value, summary["correlation_decay"].value) == (0.9, 0)
    assert summary["total"].number_format == swap["npv"].number_format == "#,##0.00"
    top, *grid = books[1]["vega"].values
    assert top == ("expiry", "1Y", "2Y", "5Y", "10Y", "20Y", "30Y")
    assert sum(sum(row[1:]) for row in grid) == pytest.approx(risk.summary["vega"])
