"""A file that is priced a slice at a time gives what one book of it gives."""

import weakref

import numpy as np
import pytest

import ql_cms
from ql_cms.runs import slices

HEAD = "id,product,tenor,start,end,frequency,notional,cap,funding,strike,call_from"
ROWS = [
    "plain,cms_leg,10Y,2025-03-17,5Y,1Y,1mm,,,,",
    "far,cms_leg,30Y,2025-03-17,35Y,5Y,1mm,3%,,,",
    "swap,cms_swap,2Y,2025-04-17,3Y,1Y,2mm,,fixed,3%,",
    "further,cms_leg,30Y,2025-03-17,40Y,5Y,3mm,1%,,,",
    "note,cms_note,5Y,2025-03-17,3Y,1Y,1mm,4%,,,1Y",
]


@pytest.fixture
def priced(tmp_path, monkeypatch):
    def price(rows, size, **options):
        monkeypatch.setattr(slices, "_SLICE", size)
        (tmp_path / "trades.csv").write_text("\n".join([HEAD, *rows]))
        return ql_cms.price_trades(tmp_path / "trades.csv", ql_cms.SAMPLE, **options)

    return price


@pytest.mark.parametrize(("rows", "options"), [(ROWS, "coupons"), (ROWS[:4], "model_range")])
def test_tables_totals_and_notes_are_the_same(priced, rows, options):
    whole, sliced = (priced(rows, size, **{options: True}) for size in (1e9, 10))
    assert len(list(sliced.setup.books())) > 1
    assert sliced.notes == whole.notes
    assert any("the worst of" in note for note in whole.notes)
    assert sliced.summary == pytest.approx(whole.summary, rel=1e-12)
    assert list(sliced.tables) == list(whole.tables)
    for name, table in whole.tables.items():
        assert sliced[name].styles == table.styles
        assert list(sliced[name].columns) == list(table.columns)
        for ours, theirs in zip(sliced[name].records(), table.records(), strict=True):
            numbers = {n: cell for n, cell in theirs.items() if isinstance(cell, float)}
            assert ours == theirs | {n: pytest.approx(x, 1e-9, 1e-9) for n, x in numbers.items()}
    assert np.isfinite(sliced["trades"].npv).all()


def test_one_slice_is_gone_before_the_next_is_built(priced, monkeypatch):
    books, build, start = [], slices.build_trades, ql_cms.Book.__init__

    def remembered(book, *terms):
        start(book, *terms)
        books.append(weakref.ref(book._positions))

    def alone(*terms):
        assert not any(book() for book in books)
        return build(*terms)

    monkeypatch.setattr(ql_cms.Book, "__init__", remembered)
    monkeypatch.setattr(slices, "build_trades", alone)
    priced(ROWS[::2] + ROWS[1:2], 1, coupons=True)
    assert len(books) == 4


@pytest.mark.parametrize(
    "fault",
    ["{},cms_leg,10Y,2024-0{}-17,5Y,1Y,1mm,,,,", "{},cms_note,5Y,2025-0{}-17,3Y,1Y,1mm,,,,9Y"],
)
def test_the_faults_of_every_slice_are_told(priced, fault):
    rows, said = [ROWS[0], fault.format("first", 4), ROWS[2], fault.format("second", 5)], []
    for size in (1e9, 1):
        with pytest.raises(ql_cms.CmsError, match="line 3") as error:
            priced(rows, size)
        said.append(str(error.value))
    assert said[0] == said[1]
    assert "line 5" in said[1] or "2024-05-15" in said[1]
