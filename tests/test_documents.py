"""The manual is true of the code: its blocks and examples run, and print what it shows."""

import re
import runpy
import tempfile
import tomllib
from xml.etree import ElementTree

import pytest

import ql_cms
from docs.tools import outputs, pictures
from docs.tools.outputs import PAGES, ROOT
from ql_cms.io.models.catalogue import MODELS, PARAMETERS
from ql_cms.io.trades.products import PRODUCTS

GUIDES = [page for page in PAGES if page.parent.name != "reference"]
TABLE = """\
id             npv  convexity  clean_price  rate (%)  adjustment (bp)
----  ------------  ---------  -----------  --------  ---------------
note  9,593,957.87  65,668.94    94.991492    4.2821           33.356

quote      total
-----  ---------
10Y    -5,166.58
30Y         0.00

note: 6 coupons from 2025-03-13
"""


def page_of(folder, text):
    (page := folder / "page.md").write_text(text)
    return page


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_a_page_runs_and_prints_what_it_shows(page):
    wrong = [f"line {block.line} should be:\n{real}" for block, real in outputs.stale(page).items()]
    assert not wrong, "\n".join([*wrong, "If that is right, run python docs/tools/outputs.py"])


def test_a_wrong_figure_in_the_readme_is_found_and_refreshed(tmp_path):
    readme = (ROOT / "README.md").read_text()
    total = re.search(r"total: ([\d,.]+)", readme)[1]
    wrong = f"{float(total.replace(',', '')) + 100:,.2f}"
    page = page_of(tmp_path, readme.replace(total, wrong))
    assert [wrong in block.text for block in outputs.stale(page)] == [True]
    outputs.refresh(page)
    assert outputs.agree(page.read_text(encoding="utf-8"), readme)


@pytest.mark.parametrize(
    ("shown", "real", "agrees"),
    [
        ("9,593,957.87", "9,593,967.87", True),
        ("9,593,957.87", "9,593,997.87", False),
        ("94.991492", "94.991550", True),
        ("94.991492", "94.992492", False),
        ("4.2821", "4.2822", True),
        ("4.2821", "4.2831", False),
        ("33.356", "33.365", True),
        ("33.356", "33.386", False),
        ("33.356", "33.36", False),
        ("-5,166.58", "-5,167.61", True),
        ("-5,166.58", "-5,171.58", False),
        ("-5,166.58", "5,166.58", False),
        ("  0.00", "-0.01", True),
        ("0.00", "nan", False),
        ("-----  ---------\n10Y", "---  ---\n10Y", True),
        ("6 coupons", "7 coupons", False),
        ("03-13", "03-14", False),
        ("convexity", "vega", False),
        ("30Y         0.00\n", "", False),
        ("03-13\n", "03-13\n\nnote: another\n", False),
    ],
)
def test_noise_passes_and_a_real_difference_does_not(shown, real, agrees):
    assert shown in TABLE
    assert outputs.agree(TABLE, TABLE.replace(shown, real)) is agrees


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```python\nint('a')\n```\n", "invalid literal"),
        ("```sh\nql-cms price --market absent --trades absent.csv\n```\n", "exits with 2, not 0"),
        ('```sh title="Exits with 2"\nql-cms init desk\n```\n', "exits with 0, not 2"),
        ("```sh\npip install other\n```\n", "nothing runs pip"),
        ("```text\n42\n```\n", "nothing runs a block"),
        ("- item\n  ```python\n  1\n  ```\n", "indented"),
        ('```csv title="curves.csv"\ncurve\nESTR\n```\n', "exits with 2, not 0"),
    ],
)
def test_a_block_that_fails_or_is_not_run_fails_its_page(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        outputs.stale(page_of(tmp_path, text))


def test_ci_runs_the_commands_that_set_up_and_test():
    assert set(outputs.RUN_BY_CI) <= set((ROOT / ".ci" / "run").read_text().splitlines())


def test_the_extras_and_files_that_the_manual_names_exist():
    manual = "".join(page.read_text(encoding="utf-8") for page in GUIDES)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = set(",".join(re.findall(r"'(?:\.|ql-cms)\[([\w,]+)\]", manual)).split(","))
    assert {"plot", "dev"} <= extras <= set(project["optional-dependencies"])
    paths = re.findall(r"[` ]((?:benchmarks|docs|examples|tests)/[\w/.]*\w)", manual)
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_links_lead_somewhere_in_the_repository_as_on_the_site():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > len(PAGES)
    assert [link for link in links if not link.exists()] == []


def test_the_manual_names_every_public_name_model_parameter_and_product():
    manual = "".join(page.read_text(encoding="utf-8") for page in GUIDES)
    names = [*ql_cms.__all__, *MODELS, *PARAMETERS, *PRODUCTS]
    assert [name for name in names if not re.search(rf"([`.]|--set |--fit ){name}\b", manual)] == []


def test_the_script_draws_the_pictures_that_the_manual_shows(tmp_path):
    def lines(folder):
        return {
            path.name: ElementTree.parse(path).findtext(".//{*}description")
            for path in folder.iterdir()
        }

    pictures.draw(tmp_path)
    drawn, kept = lines(tmp_path), lines(pictures.FOLDER)
    manual = "".join(page.read_text(encoding="utf-8") for page in GUIDES)
    assert set(drawn) == set(kept) == set(re.findall(r"pictures/(\w+\.svg)", manual))
    assert [name for name in drawn if not outputs.agree(kept[name], drawn[name])] == []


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
