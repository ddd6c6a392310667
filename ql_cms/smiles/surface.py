"""Reads a QuantLib volatility structure at a batch of fixings."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import QuantLib as ql
from scipy.special import erf

from ql_cms.black import ROOT_TWO_PI
from ql_cms.fixings.arrays import Fixings
from ql_cms.fixings.dates import date_of
from ql_cms.fixings.swaps import conventions
from ql_cms.native.live import Companion
from ql_cms.native.versions import caplet_shift, is_normal
from ql_cms.native.vol_grid import first_tenor
from ql_cms.parameters import Array
from ql_cms.smiles.sections import from_sections, sampled
from ql_cms.smiles.smile import LinearSmile, Smile
from ql_cms.termstructures.cube import CubeArrays

T = TypeVar("T")

EXTRAPOLATED = "the vol cube is extrapolated: the expiry or tenor lies outside its quotes"
_SMILE_EXTRAPOLATED = "the smile is extrapolated from shorter expiries"
_ROW_EXTRAPOLATED = "the mapping reads ATM vols extrapolated beyond the cube's longest tenor"
_ROW_EXTRAPOLATED_DOWN = "the mapping reads ATM vols extrapolated below the cube's shortest tenor"
_SHORTEST_NEEDED = 2.0  # years; shorter swaps are too little of any annuity to warn of
_GRACE_DAYS = 5  # a fixing that a holiday pushes past the last expiry is still on the cube


def read_smile(volatility: Any, fixings: Fixings) -> Smile:
    """The smile of each fixing, from a swaption or an optionlet volatility handle."""
    return fixings.once(volatility, lambda: _checked(_read(volatility, fixings), fixings))


def _read(volatility: Any, fixings: Fixings) -> Smile:
    if isinstance(volatility, ql.OptionletVolatilityStructureHandle):
        return _caplet_smile(volatility, fixings)
    if cube := Companion.of(volatility):
        return _cube_smile(cube, fixings)
    tenor, link = fixings.index.tenor(), volatility.currentLink()
    sections = _by_date(fixings, lambda date: link.smileSection(date, tenor))
    beyond = fixings.fixing_date > link.maxDate().serialNumber() + _GRACE_DAYS
    off_grid = fixings.tenor < first_tenor(link) or _beyond_last_tenor(link, fixings.tenor)
    fixings.flag(beyond | off_grid, EXTRAPOLATED)
    shift = None
    if sections[0].volatilityType() != ql.Normal:
        shift = np.array([section.shift() for section in sections])
        _require_positive(fixings, fixings.forward, shift)
    return from_sections(sections, fixings.forward, fixings.forward_bump, fixings.expiry, shift)


def _by_date(fixings: Fixings, read: Callable[[Any], T]) -> list[T]:
    found: dict[int, T] = {}
    for row, serial in enumerate(fixings.fixing_date.tolist()):
        if serial not in found:
            try:
                found[serial] = read(date_of(serial))
            except RuntimeError as error:
                raise fixings.error(row, f"the volatility structure: {error}") from error
    return [found[serial] for serial in fixings.fixing_date.tolist()]


def _beyond_last_tenor(structure: Any, tenor: float) -> bool:
    """The wheel shows the last tenor only by refusing a longer one, so ask with the door shut."""
    allowed = structure.allowsExtrapolation()
    structure.disableExtrapolation()
    try:
        structure.shift(0.0, float(tenor))
    except RuntimeError as error:
        return "max tenor" in str(error)
    finally:
        if allowed:
            structure.enableExtrapolation()
    return False


def _cube_smile(cube: CubeArrays, fixings: Fixings) -> Smile:
    quotes, dates, on = cube.quotes, fixings.fixing_date, fixings.valuation
    index = quotes.index_for(fixings.tenor)
    centre = fixings.forward
    if on.once((index, fixings.index), lambda: conventions(index) != conventions(fixings.index)):
        centre = fixings.forwards_of(index, dates) + fixings.forward_bump
    atm, shifts = quotes.atm(dates, np.array([fixings.tenor]), on)
    last, last_smile = _GRACE_DAYS + on.once(
        quotes, lambda: quotes.option_dates([quotes.expiries.periods[-1], quotes.last_smile_expiry])
    )
    tenors = quotes.tenors.years
    outside = (dates > last) | (not tenors[0] <= fixings.tenor <= tenors[-1])
    fixings.flag(outside, EXTRAPOLATED)
    fixings.flag((dates > last_smile) & ~outside, _SMILE_EXTRAPOLATED)
    common = (fixings.forward, centre, fixings.expiry, None if quotes.normal else shifts[:, 0])
    if not quotes.smile_quotes:
        return LinearSmile(*common, (), None, atm)
    quoted = (quotes.quoted_offsets[0], quotes.quoted_offsets[-1])
    vols = atm + cube.spreads(dates, fixings.tenor, on)
    return LinearSmile(*common, tuple(cube.offsets), quoted, vols)


def _caplet_smile(volatility: Any, fixings: Fixings) -> Smile:
    link, forward = volatility.currentLink(), fixings.forward
    lowest, highest = link.minStrike(), link.maxStrike()

    def read(date: Any, strike: float) -> float:
        return link.volatility(date, min(max(strike, lowest), highest))  # flat beyond the strikes

    readers = _by_date(fixings, lambda date: (read(date, 0.01), partial(read, date))[1])
    beyond = fixings.fixing_date > link.maxDate().serialNumber() + _GRACE_DAYS
    fixings.flag(beyond, "the caplet vols are extrapolated beyond their last expiry")
    displacement = caplet_shift(link)
    shift = None if displacement is None else np.full(len(fixings), displacement)
    return sampled(readers, forward, forward, fixings.expiry, shift, (), np.zeros_like(forward))


def _require_positive(fixings: Fixings, forward: Array, shift: Array) -> None:
    fixings.refuse(
        forward + shift <= 0.0,
        lambda row: (
            f"a negative or zero forward ({forward[row]:.4%}, with a shift of {shift[row]:.2%}) "
            "has no lognormal vol; use normal vols or a larger shift"
        ),
    )


def _checked(smile: Smile, fixings: Fixings) -> Smile:
    fixings.refuse(fixings.expiry < 0.0, "it fixes before the vol structure's reference date")
    if smile.shift is not None:
        _require_positive(fixings, smile.forward, smile.shift)
    atm = smile.volatility(smile.forward[:, None])[:, 0]
    lowest = smile.vols.min(axis=1) if isinstance(smile, LinearSmile) else atm
    fixings.refuse(~np.isfinite(atm) | ~(lowest >= 0.0), "its vol is negative or not a number")
    if smile.shift is None:
        fixings.refuse(atm > 0.1, "a normal vol above 10% is implausible: is it lognormal?")
    return smile


def atm_normal_vols(volatility: Any, fixings: Fixings, forwards: Array, wanted: Array) -> Array:
    """By (fixing, swap of 1, 2, ... fixed periods): the ATM vol, as a normal vol.

    `forwards` are those swaps' rates. Only the `wanted` cells are read; the rest are zero.
    """
    tenors = fixings.tenors[: forwards.shape[1]]
    link = volatility.currentLink()
    if cube := Companion.of(volatility):
        vols, shifts = cube.quotes.atm(fixings.fixing_date, tenors, fixings.valuation)
        beyond = tenors > cube.quotes.tenors.years[-1]
        first, normal = cube.quotes.tenors.years[0], cube.quotes.normal
    else:
        vols, shifts = fixings.once((volatility, "row"), lambda: _row(link, fixings, wanted))
        beyond = np.array([_beyond_last_tenor(link, tenor) for tenor in tenors])
        first, normal = first_tenor(link, at_the_money=True), is_normal(link)
    fixings.flag((wanted & beyond)[:, fixings.periods :].any(axis=1), _ROW_EXTRAPOLATED)
    if first > _SHORTEST_NEEDED:
        fixings.flag(wanted[:, 0], f"{_ROW_EXTRAPOLATED_DOWN}, {first:g}Y")
    if not normal:
        levels = np.where(wanted, forwards + shifts, 1.0)
        fixings.refuse(
            (levels <= 0.0).any(axis=1),
            "a swap rate of another tenor is at or below minus the shift of its lognormal vol",
        )
        root = np.sqrt(np.maximum(fixings.expiry, 1e-12))[:, None]
        vols = levels * erf(vols * root / np.sqrt(8.0)) * ROOT_TWO_PI / root
    vols = np.where(wanted, vols, 0.0)
    fixings.refuse(~(vols >= 0.0).all(axis=1), "an ATM vol of another tenor is negative")
    return vols


def _row(structure: Any, fixings: Fixings, wanted: Array) -> tuple[Array, Array]:
    vols, shifts = np.zeros(wanted.shape), np.zeros(wanted.shape)
    normal, tenors = is_normal(structure), fixings.tenors
    for row, column in np.argwhere(wanted).tolist():
        tenor = ql.Period(round(12 * tenors[column]), ql.Months)
        section = structure.smileSection(date_of(int(fixings.fixing_date[row])), tenor, True)
        level = section.atmLevel()
        flat = level is None or level == ql.nullDouble()
        vols[row, column] = section.volatility(fixings.forward[row] if flat else level)
        shifts[row, column] = 0.0 if normal else section.shift()
    return vols, shifts
