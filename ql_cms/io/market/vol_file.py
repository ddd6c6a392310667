"""Swaption vols, one a row or as an expiry-by-tenor matrix of at-the-money vols."""

from collections.abc import Iterator, Sequence

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.data import VolQuote
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import BadCell, Locale
from ql_cms.io.sheets.reader import read_sheet
from ql_cms.io.sheets.records import (
    Column,
    Faults,
    FileKind,
    Values,
    is_free_text,
    parse_rows,
    refuse,
)
from ql_cms.io.sheets.sheet import Cell, Sheet

VOL_TYPE = cells.choice(
    ["normal", "lognormal", "shifted lognormal"], {"bachelier": "normal", "black": "lognormal"}
)
# Far wings reach 400 bp of normal vol, and lognormal vols several hundred percent near zero rates.
_MAX_NORMAL_VOL = 0.1
_LOGNORMAL_VOLS = (0.02, 5.0)


def family(vol_type: str) -> str:
    """A shifted lognormal vol is a lognormal one, with its shift beside it."""
    return vol_type.removeprefix("shifted ")


def size_faults(column: str, vol: float, vol_type: str) -> Faults:
    if vol_type == "normal":
        if vol > _MAX_NORMAL_VOL:
            hint = "write 85 bp as 0.0085 or 85bp, or set the vol type to lognormal"
            yield column, f"{vol:g} is implausible as a normal vol; {hint}"
    elif not _LOGNORMAL_VOLS[0] <= vol <= _LOGNORMAL_VOLS[1]:
        hint = "write 25% as 0.25 or 25%, or set the vol type to normal"
        yield column, f"{vol:g} is implausible as a lognormal vol; {hint}"


def shift_faults(column: str, shift: float | None, vol_type: str) -> Faults:
    if shift is None and vol_type == "shifted lognormal":
        yield column, "is needed for a shifted lognormal vol"
    elif shift and vol_type == "normal":
        yield column, "does not apply to a normal vol"
    elif shift and shift < 0:
        yield column, "cannot be negative"


def read_vols(
    path: FilePath, vol_type: str | None = None, shift: float | None = None
) -> tuple[VolQuote, ...]:
    """`vol_type` and `shift` are those of market.toml, for rows that give none."""
    long_form = _long_form(vol_type, shift)
    sheet = read_sheet(
        path,
        lambda header: max(long_form.header_score(header), _matrix_score(header)),
        f"{long_form.expected}, or a row of tenors",
    )
    if _matrix_score(sheet.header.cells):
        faults = shift_faults("shift", shift, vol_type or "normal")
        refuse(f"{sheet.name}: the {key} in market.toml {cause}" for key, cause in faults)
        quotes = tuple(_read_matrix(sheet, vol_type or "normal", shift or 0.0))
    else:
        quotes = tuple(
            VolQuote(
                *_node_and_offset(values),
                values["vol"],
                family(values.get("vol_type", vol_type or "normal")),
                values.get("shift", shift or 0.0),
                origin,
            )
            for origin, values in parse_rows(sheet, long_form)
        )
    if not quotes:
        raise CmsError(f"{sheet.name}: holds no vols")
    refuse(_cube_faults(quotes))
    return quotes


def _node_and_offset(values: Values) -> tuple[str, str, float]:
    return values["expiry"], values["tenor"], values.get("strike_offset_bp", 0.0)


def _long_form(vol_type: str | None, shift: float | None) -> FileKind:
    def check(values: Values) -> Faults:
        own_type = values.get("vol_type", vol_type or "normal")
        if vol_type and family(own_type) != family(vol_type):
            yield "vol_type", f"{own_type} conflicts with {vol_type} in market.toml"
        yield from size_faults("vol", values["vol"], own_type)
        yield from shift_faults("shift", values.get("shift", shift), own_type)

    columns = [
        Column("expiry", cells.tenor, required=True),
        Column("tenor", cells.swap_tenor, required=True),
        Column("strike_offset_bp", cells.basis_points),
        Column("vol", cells.vol, required=True),
        Column("vol_type", VOL_TYPE),
        Column("shift", cells.rate),
    ]
    return FileKind(columns, _node_and_offset, check, quoted=["vol", "vol_type", "shift"])


def _split_corner(header: Sequence[Cell]) -> tuple[int, list[Cell]]:
    """Where a matrix has its expiries (first, unless so headed), and its other headings."""
    names = [cells.squash(str(cell)) for cell in header]
    corner = names.index("expiry") if "expiry" in names else 0
    others = (cell for place, cell in enumerate(header) if place != corner)
    return corner, [cell for cell in others if cell != "" and not is_free_text(str(cell))]


def _matrix_score(header: Sequence[Cell]) -> int:
    corner, others = _split_corner(header)
    if cells.is_tenor(header[corner]) or not others or not all(map(cells.is_tenor, others)):
        return 0
    return 1 + len(others)


def _read_matrix(sheet: Sheet, vol_type: str, shift: float) -> Iterator[VolQuote]:
    where = f"{sheet.name}, line {sheet.header.number}"
    corner, others = _split_corner(sheet.header.cells)
    if cells.squash(str(sheet.header.cells[corner])).startswith(("tenor", "swap")):
        raise CmsError(f"{where}, column 1: expiries must run down and tenors across")
    try:
        spelt = {cell: cells.swap_tenor(cell, Locale()) for cell in others}
    except BadCell as error:
        raise CmsError(f"{where}: {error}") from None
    headings = [spelt.get(cell, cell) for cell in sheet.header.cells]
    headings[corner] = "expiry"
    tenors = list(dict.fromkeys(spelt.values()))

    def check(values: Values) -> Faults:
        for tenor in tenors:
            if tenor in values:
                yield from size_faults(tenor, values[tenor], vol_type)

    columns = [Column("expiry", cells.tenor, True), *(Column(t, cells.vol) for t in tenors)]
    kind = FileKind(columns, lambda values: values["expiry"], check, quoted=tenors)
    renamed = sheet._replace(header=sheet.header._replace(cells=headings))
    for origin, values in parse_rows(renamed, kind):
        expiry = values.pop("expiry")
        for tenor, vol in values.items():
            yield VolQuote(expiry, tenor, 0.0, vol, family(vol_type), shift, origin)


def _cube_faults(quotes: Sequence[VolQuote]) -> Iterator[str]:
    at_the_money = {(q.expiry, q.tenor): q for q in quotes if q.offset == 0}
    for quote in quotes:
        node = f"{quote.expiry} x {quote.tenor}"
        centre = at_the_money.get((quote.expiry, quote.tenor))
        if quote.vol_type != quotes[0].vol_type:
            yield f"{quote.origin}, column vol_type: the first row is {quotes[0].vol_type}"
        elif centre is None:
            yield f"{quote.origin}, column strike_offset_bp: {node} has no vol at offset 0"
        elif quote.shift != centre.shift:
            yield f"{quote.origin}, column shift: {node} has the shift {centre.shift:g} at offset 0"
