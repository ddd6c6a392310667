"""The forms and refusals that all files share, tried on a trade file."""

import datetime
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ql_cms.errors import CmsError
from ql_cms.io import sheets
from ql_cms.io.trades.file import Trade, read_trades

HEADER = "id,product,tenor,start,end,frequency,notional,spread,cap"
ROW = "Zoë,cms_leg,10Y,2025-04-17,5Y,6M,2500000,-0.0025,0.035"
CLEAN = f"{HEADER}\n{ROW}\n"
TRADE = Trade(
    origin="",
    id="Zoë",
    product="cms_leg",
    tenor="10Y",
    start=datetime.date(2025, 4, 17),
    end="5Y",
    frequency="6M",
    notional=2.5e6,
    spread=-0.0025,
    cap=0.035,
)


def table(*rows, delimiter=";"):
    """One line for each dictionary of changes to the clean row."""
    names = HEADER.split(",")
    clean = dict(zip(names, ROW.split(","), strict=True))
    return "\n".join(map(delimiter.join, [names, *((clean | row).values() for row in rows)]))


def workbook_rows(**changes):
    row = dict(zip(HEADER.split(","), ROW.split(","), strict=True))
    row |= {"start": datetime.datetime(2025, 4, 17), "notional": 2500000, "cap": 0.035}
    return [list(row), list((row | changes).values())]


def refusal(path):
    with pytest.raises(CmsError) as caught:
        read_trades(path)
    assert str(path) in str(caught.value)
    return str(caught.value)


FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "case": f"{HEADER.title()}\n{ROW.replace('cms_leg', 'CMS Leg')}",
    "title": f"sep=,\nTrades; by product, April\n\n{CLEAN}",
    "empty rows": f"\n{HEADER}\n,,,,\n\n{ROW}\n# end\n \n",
    "trailing delimiter": f"{HEADER}\n{ROW},\n",
    "free text": f'{HEADER},Remarks,book\n{ROW},"a, b\nc",7\n',
    "repeated header": f"{CLEAN}{HEADER}\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_file(save, form):
    assert read_trades(save(FORMS[form])) == [TRADE]


SPELLINGS = {
    "tenor": ["10y", "120M", "10 years"],
    "frequency": ["Semi-annual", "0.5y"],
    "cap": ["3.5%", "3.5 %", "350bp", "+.035", "3.5E-02"],
    "spread": ["-25bp", "\u221225 BPS", "(0.25%)", "-2.5e-3"],
    "notional": ["2,500,000", "2,500,000.00", "2 500 000", "2'500'000", "2.5e6"],
    "start": [
        *("17.04.2025", "17.4.25", "17/04/2025", "4/17/2025", "2025/4/17", "20250417", "45764"),
        *("17-Apr-25", "17 April 2025", "April 17th, 2025", "2025-04-17 00:00:00"),
    ],
}


@pytest.mark.parametrize(("column", "cell"), [(k, c) for k, v in SPELLINGS.items() for c in v])
def test_a_spelling_gives_the_same_value(save, column, cell):
    assert read_trades(save(table({column: cell}))) == [TRADE]


def test_the_decimal_mark_is_settled_by_other_cells(save):
    german = {"notional": "1.250", "spread": "-2,5e-3", "cap": ""}
    assert read_trades(save(table(german)))[0].notional == 1250
    assert read_trades(save(table({"notional": "1.250"})))[0].notional == 1.25
    assert "ambiguous" in refusal(save(table({"notional": "1.250", "spread": "", "cap": ""})))
    assert "'3,5%' has a decimal comma" in refusal(save(table({}, {"id": "b", "cap": "3,5%"})))


@pytest.mark.parametrize(("end", "month"), [("25/04/2030", 4), ("04/25/2030", 3)])
def test_the_date_order_is_settled_by_other_cells(save, end, month):
    assert read_trades(save(table({"start": "03/04/2025", "end": end})))[0].start.month == month


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("start", "03/04/2025", "ambiguous"),
        ("start", "17/04/25", "four digits"),
        ("start", "2025-02-30", "not a date"),
        ("start", "2925-01-01", "outside the years"),
        ("start", "", "is empty"),
        ("cap", "5", "5%"),
        ("cap", "0.5", "0.5%"),
        ("cap", "500%", "beyond 100%"),
        *(("cap", junk, "not a number") for junk in ("NaN", "inf", "n/a", "-", "1e999", "1_0")),
        ("notional", "5%", "amount"),
        ("notional", "1,00,0", "not a number"),
        ("tenor", "10", "not a tenor"),
        ("tenor", "0Y", "no length"),
        ("tenor", "3W", "months or years"),
        ("end", "101Y", "limit"),
        ("product", "cms_lge", "did you mean cms_leg"),
    ],
)
def test_a_bad_cell_is_refused_with_its_place_and_cause(save, column, cell, cause):
    message = refusal(save(table({column: cell})))
    assert f"line 2, column {column}: " in message
    assert cause in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            CLEAN.replace("cap", "capp"),
            "line 1, column 'capp': not a known column; did you mean cap",
        ),
        (CLEAN.replace("cap", "cap (pips)"), "not a known column"),
        (CLEAN.replace("spread", "CAP"), "appears twice"),
        (CLEAN.replace("notional", "note"), "column notional: is missing"),
        (CLEAN.replace(",cap", ","), "line 2, column 9: '0.035' has no heading"),
        (CLEAN.replace(",0.035", ""), "line 2: the header has 9 cells, but this row 8"),
        (CLEAN.replace("2500000", "2,500,000"), "quote a number"),
        (f"{HEADER}\na,cms_leg,10Y,2025-04-17,5Y,6M,500,000,,", "quote a number"),
        (f"{CLEAN}{ROW}", "line 3, column id: 'Zoë' is a duplicate of line 2"),
        (f"{ROW}\n{CLEAN}", "line 1: this looks like a row of data"),
        (f'{HEADER},note\n{ROW},"open\n{ROW},\n', "line 2: a quotation mark is never closed"),
        (table({"start": "17/04/2025", "end": "04/17/2030"}), "but other cells have"),
        (CLEAN.replace("Zoë", "Сделка").encode("cp1251"), "line 2: in an unknown or mixed"),
        (CLEAN.encode() + b"\xe9", "mixed encoding"),
        (HEADER, "no rows"),
        (ROW, "no header"),
        ("", "empty"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_a_bad_file_is_refused(save, content, cause):
    assert cause in refusal(save(content))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    assert "cannot be read" in refusal(tmp_path / "absent.csv")
    assert "cannot be read" in refusal(tmp_path)


def test_all_bad_rows_are_reported_at_once_by_their_line_in_the_file(save):
    rows = table({"cap": "5", "tenor": "x"}, {"id": "b"}, {"id": "c", "notional": "0"}, {"id": "b"})
    places = [
        line.split(", ", 1)[1].split(":")[0]
        for line in refusal(save(f"Title\n\n{rows}")).split("\n")
    ]
    assert places == [
        "line 4, column tenor",
        "line 4, column cap",
        "line 6, column notional",
        "line 7, column id",
    ]


@pytest.mark.parametrize(
    ("limit", "workbook"),
    [
        ("MAX_BYTES", False),
        ("MAX_ROWS", False),
        ("MAX_COLUMNS", False),
        ("MAX_ROWS", True),
        ("MAX_UNZIPPED_BYTES", True),
    ],
)
def test_limits(save, monkeypatch, limit, workbook):
    monkeypatch.setattr(sheets, limit, 1)
    assert "limit" in refusal(save(workbook_rows() if workbook else CLEAN))


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book.active)
    book.save(path)
    return path


@pytest.mark.parametrize(("cap", "shown_as"), [(0.035, "0.0"), (0.035, "0.0%"), (350, '0" bp"')])
def test_a_workbook_reads_as_it_is_shown(save, cap, shown_as):
    path = save([["Title"], [], *workbook_rows(cap=cap)], "file.xlsx")
    (trade,) = read_trades(edited(path, lambda s: setattr(s["I4"], "number_format", shown_as)))
    assert trade == TRADE
    assert trade.origin == f"{path}, line 4"


def test_a_percent_format_is_a_unit(save):
    path = save(workbook_rows(cap=0.3), "file.xlsx")
    assert "30%" in refusal(path)
    assert (
        read_trades(edited(path, lambda s: setattr(s["I2"], "number_format", "0%")))[0].cap == 0.3
    )


@pytest.mark.parametrize(("cap", "cause"), [("=7/200", "no saved value"), ("#N/A", "error #N/A")])
def test_a_workbook_cell_without_a_value_is_refused(save, cap, cause):
    message = refusal(save(workbook_rows(cap=cap), "file.xlsx"))
    assert "line 2, column cap" in message
    assert cause in message


@pytest.mark.parametrize(
    ("saved", "cap"), [("><f>1</f><v>0.035</v>", 0.035), (' t="str"><f>""</f><v></v>', None)]
)
def test_a_formula_gives_its_saved_value(save, tmp_path, saved, cap):
    source = zipfile.ZipFile(save(workbook_rows(), "source.xlsx"))
    with source, zipfile.ZipFile(tmp_path / "file.xlsx", "w") as target:
        for name in source.namelist():
            old, new = b'r="I2" t="n"><v>0.035</v>', f'r="I2"{saved}'.encode()
            assert "sheet1" not in name or old in source.read(name)
            target.writestr(name, source.read(name).replace(old, new))
    assert read_trades(tmp_path / "file.xlsx")[0].cap == cap


def test_merged_rows_and_a_second_table_are_refused(save):
    path = save([*workbook_rows(), workbook_rows(id="b")[1]], "file.xlsx")
    assert "line 3, column cap: merged" in refusal(edited(path, lambda s: s.merge_cells("I2:I3")))
    assert "keep one" in refusal(edited(path, lambda s: s.parent.copy_worksheet(s)))


@given(st.sampled_from(HEADER.split(",")), st.text("019.,-/e%ybpm \"'()\u0663\xb2", max_size=12))
def test_no_cell_gives_a_traceback(save, column, cell):
    try:
        read_trades(save(table({column: cell})))
    except CmsError as error:
        assert "line 2" in str(error)
