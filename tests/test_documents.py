"""Every example, every Python block and every sample command in the manual runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import tempfile
from pathlib import Path

import pytest

import ql_cms
from ql_cms.cli.main import main
from ql_cms.io.models.catalogue import MODELS, PARAMETERS
from ql_cms.io.trades.products import PRODUCTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs(script, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_the_own_mapping_example_has_no_convexity_when_its_curve_stands_still(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "own_mapping.py"))
    with_convexity, *_, without = (
        float(line.split()[-1].replace(",", "")) for line in capsys.readouterr().out.splitlines()
    )
    market = names["market"]
    usual = ql_cms.ReplicationPricer(market.volatility, ql_cms.SwapYieldMapping())
    convexity = ql_cms.Book([names["cms"]], usual, market.discount_curve).summary().convexity[0]
    assert with_convexity - without == pytest.approx(convexity, rel=0.05)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("ql-cms ") and "--market" not in line and "--scheduler" not in line:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_manual_names_every_public_name_model_parameter_and_product():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*ql_cms.__all__, *MODELS, *PARAMETERS, *PRODUCTS]
    assert [name for name in names if not re.search(rf"([`.]|--set |--fit ){name}\b", manual)] == []


def test_docstring_examples():
    modules = [
        importlib.import_module(m.name) for m in pkgutil.walk_packages(ql_cms.__path__, "ql_cms.")
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
