"""A market's folder: finding its files and reading them all into MarketData."""

import difflib
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.conventions import (
    BASIS_PARTNERS,
    IBOR_CURVES,
    INDEXES,
    INSTRUMENTS,
    curve_name,
)
from ql_cms.io.market.data import CmsSpreadQuote, CorrelationQuote, CurveQuote, Fixing, MarketData
from ql_cms.io.market.settings_file import read_settings
from ql_cms.io.market.vol_file import family, read_vols
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import Locale
from ql_cms.io.sheets.records import Column, Faults, FileKind, Values, read_rows, refuse
from ql_cms.io.sheets.sheet import Cell

_MAX_SPOT_LAG = 10  # business days
_MAX_CMS_SPREAD = 0.05
_INDEX = cells.choice(INDEXES, {"€STR": "ESTR"})


def read_market(folder: FilePath) -> MarketData:
    """Read and check a market's files, or raise a CmsError that lists the faults in all of them."""
    try:
        files = sorted(Path(folder).iterdir())
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise CmsError(f"{folder}: not a market's folder: {cause}") from error
    named = [file for file in files if file.name.lower() == "market.toml"]
    settings = read_settings(named[0] if named else Path(folder, "market.toml"))
    vol_type, shift = settings.pop("vol_type", None), settings.pop("shift", None)
    settings["caplet_vol_type"] = family(settings.get("caplet_vol_type", "normal"))

    readers: dict[str, Callable[[Path], tuple[Any, ...]]] = {
        "curves": partial(_read_curves, settings=settings),
        "swaption_vols": partial(read_vols, vol_type=vol_type, shift=shift),
        "fixings": partial(_read_fixings, settings=settings),
        "cms_spreads": read_cms_spreads,
        "correlations": _read_correlations,
    }
    tables: Values = {}
    faults = []
    for stem, reader in readers.items():
        try:
            if path := _find(files, stem):
                tables[stem.removeprefix("swaption_")] = reader(path)
            elif stem in ("curves", "swaption_vols"):
                faults.append(f"{folder}: has no {stem}.csv or {stem}.xlsx")
        except CmsError as error:
            faults.append(str(error))
    refuse(faults)
    return MarketData(folder=str(folder), **settings, **tables)


def _find(files: list[Path], stem: str) -> Path | None:
    names = {f"{stem}.csv", f"{stem}.xlsx"}
    found = [file for file in files if file.name.lower() in names]
    if len(found) > 1:
        raise CmsError(f"{found[0]}: {found[1].name} is there too; keep one")
    if not found:
        # An optional file under a slightly wrong name would be passed over in silence.
        for file in files:
            if difflib.get_close_matches(file.name.lower(), names, cutoff=0.88):
                raise CmsError(f"{file}: is not read; name it {stem}.csv or {stem}.xlsx")
    return found[0] if found else None


def _instrument_faults(values: Values) -> Faults:
    """The instrument suits its curve, and the start and tenor suit the instrument."""
    curve, instrument = values["curve"], values["instrument"]
    start, tenor = values["start"], values["tenor"]
    convention = INDEXES.get(curve)
    if instrument not in ("discount_factor", "par_yield"):
        if convention is None:
            yield (
                "curve",
                f"{instrument} needs an index's curve; {cells.suggestion(curve, INDEXES)}",
            )
            return
        suits = {
            "ois": convention.overnight,
            "swap": curve in IBOR_CURVES,
            "fra": curve in IBOR_CURVES,
            "basis_3m6m": curve in BASIS_PARTNERS,
        }
        if not suits.get(instrument, True):
            yield "instrument", f"{instrument} is not quoted on {curve}"
        elif instrument in ("fra", "future"):
            period = "3M" if convention.overnight else convention.tenor
            if tenor != period:
                yield "tenor", f"must be {period} for a {instrument} on {curve}"
    if instrument in ("swap", "basis_3m6m", "par_yield") and tenor[-1] not in "MY":
        yield "tenor", f"must be in months or years for a {instrument}"
    if instrument == "future":
        if cells.is_tenor(start):
            yield "start", "must be the contract's month, such as 2025-06"
    elif instrument == "fra":
        if start[-1] not in "MY":
            yield "start", "must be a fra's forward start, such as 3M"
    elif instrument == "discount_factor":
        if start != "0D":
            yield "start", "must be 0D for a discount factor"
    elif start[-1] != "D" or int(start[:-1]) > _MAX_SPOT_LAG:
        yield "start", f"must be the days to settlement, from 0D to {_MAX_SPOT_LAG}D"


def _currency_faults(column: str, values: Values, settings: Values) -> Faults:
    convention = INDEXES.get(values[column])
    if convention and convention.currency != settings["currency"]:
        yield column, f"{values[column]} is not an index of {settings['currency']}"


def _read_curves(path: Path, settings: Values) -> tuple[CurveQuote, ...]:
    def check(values: Values) -> Faults:
        yield from _instrument_faults(values)
        yield from _currency_faults("curve", values, settings)

    quote_kinds = dict.fromkeys(INSTRUMENTS, cells.rate)
    kind = FileKind(
        [
            Column("curve", curve_name, required=True),
            Column("instrument", cells.choice(INSTRUMENTS), required=True),
            Column("start", cells.lag_or_month, required=True),
            Column("tenor", cells.tenor, required=True),
            Column(
                "quote",
                {**quote_kinds, "discount_factor": cells.number(1e-6, 3)},
                required=True,
                by="instrument",
            ),
        ],
        key=lambda values: (
            values["curve"],
            values["instrument"],
            values["start"],
            values["tenor"],
        ),
        check=check,
        quoted=["quote"],
    )
    quotes = tuple(CurveQuote(origin=origin, **values) for origin, values in read_rows(path, kind))
    first: dict[str, bool] = {}
    faults = [
        f"{quote.origin}, column instrument: {quote.curve} mixes discount factors with rates"
        for quote in quotes
        if first.setdefault(quote.curve, factor := quote.instrument == "discount_factor") != factor
    ]
    faults += [
        f"{path}: has no quotes for {settings[role]}, the {role} of market.toml"
        for role in ("discount_curve", "swap_curve")
        if settings[role] not in first
    ]
    refuse(faults)
    return quotes


def _fixing_index(cell: Cell, locale: Locale) -> str:
    written = cells.squash(cells.text(cell, locale))
    family, tenor = (
        ("CMT", written[3:]) if written[:3] == "cmt" else ("CMS", written.removeprefix("cms"))
    )
    if cells.is_tenor(tenor):
        return family + cells.swap_tenor(tenor, locale)
    try:
        return _INDEX(cell, locale)
    except cells.BadCell as error:
        raise cells.BadCell(f"{error} (a swap rate is CMS10Y, a Treasury yield CMT10Y)") from None


def _read_fixings(path: Path, settings: Values) -> tuple[Fixing, ...]:
    def check(values: Values) -> Faults:
        if values["date"] > settings["as_of"]:
            yield "date", f"{values['date']} is after the market's date, {settings['as_of']}"
        yield from _currency_faults("index", values, settings)

    kind = FileKind(
        [
            Column("index", _fixing_index, required=True),
            Column("date", cells.date, required=True),
            Column("rate", cells.rate, required=True),
        ],
        key=lambda values: (values["index"], values["date"]),
        check=check,
        quoted=["rate"],
        may_be_empty=True,
    )
    return tuple(Fixing(origin=origin, **values) for origin, values in read_rows(path, kind))


def _check_spread(values: Values) -> Faults:
    if values["bid"] > values["ask"]:
        yield "bid", f"{values['bid']} is above the ask, {values['ask']}"
    for side in ("bid", "ask"):
        if abs(values[side]) > _MAX_CMS_SPREAD:
            yield side, f"{values[side]} is implausible as a spread; write 20 bp as 0.002 or 20bp"


def read_cms_spreads(path: FilePath) -> tuple[CmsSpreadQuote, ...]:
    """Bid and ask spreads of CMS swaps, by the swap's maturity and the rate's tenor."""
    kind = FileKind(
        [
            Column("maturity", cells.swap_tenor, required=True),
            Column("tenor", cells.swap_tenor, required=True),
            Column("bid", cells.rate, required=True),
            Column("ask", cells.rate, required=True),
        ],
        key=lambda values: (values["maturity"], values["tenor"]),
        check=_check_spread,
        quoted=["bid", "ask"],
        may_be_empty=True,
    )
    rows = read_rows(path, kind)
    return tuple(CmsSpreadQuote(origin=origin, **values) for origin, values in rows)


def _check_pair(values: Values) -> Faults:
    if values["tenor"] == values["tenor2"]:
        yield "tenor2", "is the same as tenor"


def _correlation_key(values: Values) -> Hashable:
    """A strike on 2Y - 10Y is minus that strike on 10Y - 2Y."""
    pair, strike = (values["tenor"], values["tenor2"]), values.get("strike")
    if strike and pair[0] > pair[1]:
        strike = -strike
    return frozenset(pair), values.get("expiry"), strike


def _read_correlations(path: Path) -> tuple[CorrelationQuote, ...]:
    kind = FileKind(
        [
            Column("tenor", cells.swap_tenor, required=True),
            Column("tenor2", cells.swap_tenor, required=True),
            Column("expiry", cells.tenor),
            Column("strike", cells.rate),
            Column("correlation", cells.number(-1, 1), required=True),
        ],
        key=_correlation_key,
        check=_check_pair,
        quoted=["correlation"],
        may_be_empty=True,
    )
    absent: Values = {"expiry": None, "strike": None}
    rows = read_rows(path, kind)
    return tuple(CorrelationQuote(origin=origin, **absent | values) for origin, values in rows)
