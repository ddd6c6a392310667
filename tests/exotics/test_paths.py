"""Targets and memory, against a plain simulation and sums by hand."""

from itertools import pairwise

import pytest
import QuantLib as ql

import ql_cms
from ql_cms import Book, CmsError, CmsSwap, Note, with_memory, with_target
from ql_cms.runs.fixings import needed_fixings
from tests.desk import THIRTY, cms_leg, schedule
from tests.exotics.paths import World
from tests.exotics.trades import NOTES, Desk


@pytest.mark.parametrize(
    "terms",
    [
        {"target": 0.15},
        {"target": 0.13, "full": True},  # the fixed coupon and one at its cap just reach it
        {"target": 0.2, "guaranteed": True, "memory": 0.5},
        {"memory": 1.0},
    ],
    ids=str,
)
def test_a_plain_simulation_agrees(terms):
    world = World(6, 12)
    trade = with_memory(world.note, terms.get("memory", 0.0))
    if "target" in terms:
        last = "full" if "full" in terms else "capped"
        trade = with_target(
            trade, terms["target"], guaranteed="guaranteed" in terms, last_coupon=last
        )
    found = Book([trade], world.model, world.curve).summary(ranged=False)
    expected, error = world.over_straight(1 << 16, **terms)
    assert 0.0 < found.standard_error[0] < error < 0.04
    assert found.option[0] == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize("kind", ["steepener", "accrual", "at risk"])
def test_a_target_out_of_reach_and_no_memory_give_the_plain_note(kind):
    desk = Desk(length="3Y")
    note = NOTES[kind](desk)
    with pytest.warns(ql_cms.CmsWarning, match="a target of 50 is 5000% of the nominal"):
        unreachable = with_target(note, 50.0)
    trades = note, unreachable, with_memory(note, 0.0), with_memory(note, 1e-12)
    plain, *others = desk.book(*trades).npvs()
    assert others == pytest.approx([plain] * 3, abs=1e-8)


def test_a_swap_that_surely_reaches_its_target_loses_both_legs_from_then():
    desk = Desk()
    leg = cms_leg(desk.long, desk.dates, [-100.0], spreads=[0.5], caps=[0.04])
    funding = ql.IborLeg([-100.0], schedule(length="6Y", step="6M"), desk.long.iborIndex())
    swap = with_target(CmsSwap(leg, funding), 0.1, last_coupon="full")
    found, expected = desk.book(swap, CmsSwap(leg[:3], funding[:6])).npvs()
    assert found == pytest.approx(expected, abs=1e-6)


def seasoned(desk, rates):
    dates = schedule(ql.Date(15, 6, 2021), "3Y")
    leg = ql.CmsLeg([100.0], dates, desk.long, THIRTY, floors=[0.0], spreads=[-0.02])
    for coupon, rate in zip(leg, rates, strict=False):
        desk.long.addFixing(ql.as_floating_rate_coupon(coupon).fixingDate(), rate)
    return Note(leg), desk.curve.discount(dates[3]), ql.as_coupon(leg[2]).accrualPeriod()


def test_a_seasoned_trade_counts_the_coupons_that_were_paid():
    desk = Desk()
    note, discount, accrual = seasoned(desk, [0.05, 0.01, 0.04])
    trades = with_memory(note), with_target(note, 0.04), with_target(note, 0.1, guaranteed=True)
    found = desk.book(*trades, with_target(note, 0.03)).summary()
    paid = [100 + 4 * accrual, 101, 107, 0]  # the memory's rates are 3%, 2% and 4%
    assert found.npv == pytest.approx([discount * each for each in paid], abs=1e-9)
    assert found.accrued[0] == pytest.approx(4 * 274 / 360)
    assert "trade 3: it reached its target, and ended on 2022-06-15" in found.notes


def test_fixings_of_paid_coupons_are_asked_for():
    desk = Desk()
    book = desk.book(with_memory(seasoned(desk, [])[0]))
    assert len(needed_fixings(book)) == 3
    with pytest.raises(CmsError, match=r"trade 0: .*Missing"):
        book.npvs()


def test_what_has_no_one_meaning_is_refused():
    desk = Desk()
    with pytest.raises(CmsError, match="where its memory is added"):
        with_memory(ql_cms.Cap(desk.leg(), 0.01))
    with pytest.raises(CmsError, match="needs one leg"):
        with_target(CmsSwap(desk.leg(), desk.leg()), 0.1)
    with pytest.raises(CmsError, match="a Note would drop a target or memory"):
        Note(with_memory(desk.leg()))


def test_a_coupon_paid_by_settlement_is_not_in_the_price():
    desk = Desk()
    dates = schedule(ql.Date(18, 3, 2022), "3Y")  # one is paid on the next business day
    leg = ql.CmsLeg([100.0], dates, desk.long, THIRTY, fixingDays=[5])
    for coupon in map(ql.as_floating_rate_coupon, leg):
        desk.long.addFixing(coupon.fixingDate(), 0.02)
    same = Note(ql.FixedRateLeg(dates, THIRTY, [100.0], [0.02, 0.04, 0.06]), price=101.0)
    found = desk.book(with_memory(Note(leg, price=101.0)), same).summary(ranged=False)
    for ours, expected in (found.npv, found.clean_price, found.accrued, found.z_spread):
        assert ours == pytest.approx(expected, abs=1e-8)


def test_a_target_still_counts_when_only_fixed_coupons_are_left():
    desk = Desk()
    dates = schedule(ql.Date(15, 6, 2021), "4Y")
    first = ql.as_floating_rate_coupon(cms_leg(desk.long, dates, [100.0])[0])
    desk.long.addFixing(first.fixingDate(), 0.04)
    note = Note([first, *ql.FixedRateLeg(dates, THIRTY, [100.0], [0.05])[1:]])
    found = desk.book(with_target(note, 0.06), with_target(note, 0.1)).npvs()
    last = 100 * (0.1 - 0.04 * first.accrualPeriod() - 0.05)
    assert found == pytest.approx([0.0, (100 + last) * desk.curve.discount(dates[3])], abs=1e-9)


def test_funding_that_runs_on_after_the_target_is_said_with_its_size():
    desk = Desk()
    leg = cms_leg(desk.long, schedule(length="6Y", step="6M"), [100.0], spreads=[0.5], caps=[0.04])
    funding = ql.FixedRateLeg(desk.dates, THIRTY, [1e4], [0.03])
    with pytest.warns(ql_cms.CmsWarning, match="from 2024-04-17 to 2025-04-17 is still paid"):
        swap = with_target(CmsSwap(leg, funding), 0.01)
    half = funding[0].amount() * desk.curve.discount(desk.dates[1]) * 182 / 365
    notes = desk.book(swap).summary(ranged=False).notes
    assert any(f"receive about 0.00 and pay about {half:.2f}" in said for said in notes)


@pytest.mark.parametrize("day", [ql.Date(15, 6, 2022), ql.Date(22, 3, 2022)], ids=["cum", "ex"])
@pytest.mark.parametrize("kind", ["target", "memory"])
def test_interest_accrues_at_the_rate_that_is_paid(kind, day):
    desk, dates = Desk(), [day + ql.Period(n, ql.Years) for n in range(4)]

    def fixed(*rates):
        periods = zip(dates, dates[1:], rates, strict=False)
        return [ql.FixedRateCoupon(b, 100.0, r, THIRTY, a, b, a, b, b - 10) for a, b, r in periods]

    leg = [
        ql.CmsCoupon(b, 100.0, a, b, 2, desk.long, 1e-12, 0.02, a, b, THIRTY, False, b - 10)
        for a, b in pairwise(dates)
    ]
    for coupon in leg[:2]:
        desk.long.addFixing(coupon.fixingDate(), 0.03)
    trade, same = with_memory(Note(leg, price=100.0)), fixed(0.02, 0.04, 0.06)
    if kind == "target":
        trade = with_target(Note([*fixed(0.05, 0.05), leg[2]], price=100.0), 0.07)
        same = fixed(0.05, 0.02)
    found = desk.book(trade, Note(same, price=100.0)).summary(ranged=False)
    for ours, expected in (found.npv, found.clean_price, found.accrued, found.z_spread):
        assert ours == pytest.approx(expected, abs=1e-7)


def test_a_note_that_reaches_its_target_by_settlement_has_no_price():
    desk = Desk()
    leg = cms_leg(desk.long, schedule(ql.Date(18, 3, 2023), "3Y"), [100.0], fixingDays=[5])
    note = with_target(Note(leg, fixed_rate=0.05, fixed_until=2), 0.03)
    found = desk.book(note).summary(ranged=False)
    assert found.npv[0] == pytest.approx(103 * desk.curve.discount(leg[0].date()))
    assert found.records()[0].get("clean_price") is None
    assert any("it ends by settlement" in said for said in found.notes)
