import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    TODAY,
    cms_leg,
    coupon,
    euribor_swap,
    flat_curve,
    flat_vol,
    native_rates,
    native_tsr,
    schedule,
    sloped_curve,
)


def pricer(volatility=None):
    return ql_cms.ReplicationPricer(volatility or flat_vol())


def test_asking_for_rates_leaves_the_users_pricers_alone():
    leg = cms_leg(euribor_swap(), caps=[0.04], floors=[0.02])
    before = native_rates(leg, native_tsr(flat_vol(0.012)))
    notified = []
    observer = ql.Observer(lambda: notified.append(True))
    for flow in leg:
        observer.registerWith(flow)
    assert not np.allclose(pricer().rates(leg), before)
    assert not notified
    assert [ql.as_coupon(flow).rate() for flow in leg] == before.tolist()

    bare = cms_leg(euribor_swap(), caps=[0.04])
    pricer().rates(bare)
    with pytest.raises(RuntimeError, match="pricer not set"):
        bare[0].amount()


def test_past_fixings_and_todays_follow_quantlib():
    index = euribor_swap("10Y", sloped_curve())
    dates = schedule(ql.Date(19, 3, 2022), "5Y")
    leg = cms_leg(index, dates, gearings=[2.0], spreads=[0.001], caps=[0.05], floors=[0.01])
    fixings = [ql.as_floating_rate_coupon(flow).fixingDate() for flow in leg]
    assert fixings[2] == TODAY
    index.addFixings(fixings[:2], [-0.004, 0.031])
    theirs = native_tsr(flat_vol())
    assert pricer().rates(leg) == pytest.approx(native_rates(leg, theirs), abs=1e-9)
    assert pricer().convexity_adjustments(leg)[:3].tolist() == [0.0, 0.0, 0.0]

    ql.Settings.instance().enforcesTodaysHistoricFixings = True
    with pytest.raises(ql_cms.CmsError, match=r"fixing on 2024-03-15.*Missing"):
        pricer().rates(leg)
    index.addFixing(TODAY, 0.02)
    assert pricer().rates(leg)[:3] == pytest.approx([0.01, 0.05, 0.041], abs=1e-15)


def test_a_zero_gearing_is_a_fixed_coupon_and_a_redemption_is_skipped():
    leg = cms_leg(euribor_swap(), gearings=[0.0, 1.0], spreads=[0.04, 0.0])
    rates = pricer().rates([*leg, ql.Redemption(100.0, leg[-1].date())])
    assert rates == pytest.approx(native_rates(leg, native_tsr(flat_vol())), abs=1e-9)
    assert pricer().rates([]).shape == (0,)


def test_a_collar_put_on_by_hand_is_read():
    plain = ql.as_floating_rate_coupon(cms_leg(euribor_swap(), gearings=[-2.0], spreads=[0.1])[5])
    collared = [ql.CappedFlooredCoupon(plain, 0.05, 0.03)]
    theirs = native_rates(collared, native_tsr(flat_vol()))
    assert pricer().rates(collared) == pytest.approx(theirs, abs=1e-9)


def nested_caps():
    inner = ql.as_floating_rate_coupon(cms_leg(euribor_swap(), caps=[0.04])[0])
    return [ql.CappedFlooredCoupon(inner, ql.nullDouble(), 0.01)]


def spread_leg():
    index = ql.SwapSpreadIndex("Spread", euribor_swap("10Y"), euribor_swap("2Y"))
    return ql.CmsSpreadLeg([1.0], schedule(), index, ql.Actual360())


REFUSALS = {
    "Missing .* fixing": lambda: pricer().rates(
        cms_leg(euribor_swap(), schedule(ql.Date(17, 1, 2024)))
    ),
    "forwarding curve handle is empty": lambda: pricer().rates(
        cms_leg(ql.EuriborSwapIsdaFixA(ql.Period("10Y")))
    ),
    "volatility handle is empty": lambda: ql_cms.ReplicationPricer(
        ql.RelinkableSwaptionVolatilityStructureHandle()
    ).rates(cms_leg(euribor_swap())),
    "mean reversion: empty Handle": lambda: ql_cms.ReplicationPricer(
        flat_vol(), ql_cms.LinearTsrMapping(ql.QuoteHandle())
    ).rates(cms_leg(euribor_swap())),
    "negative or zero forward.*lognormal": lambda: pricer(flat_vol(0.3, ql.ShiftedLognormal)).rates(
        cms_leg(euribor_swap("10Y", flat_curve(-0.004)))
    ),
    "unsupported coupon": lambda: pricer().rates(
        ql.IborLeg([1.0], schedule(), ql.Euribor6M(flat_curve()))
    ),
    "unsupported coupon, as ReplicationPricer": lambda: pricer().rates(spread_leg()),
    "single cap and floor": lambda: pricer().rates(nested_caps()),
    "paid before it fixes": lambda: pricer().rates(coupon(euribor_swap(), delay="-1M")),
    "implausible: is it lognormal": lambda: pricer(flat_vol(0.25)).rates(cms_leg(euribor_swap())),
    "vol is negative": lambda: pricer(flat_vol(-0.01)).rates(cms_leg(euribor_swap())),
    "past max curve time": lambda: pricer().rates(coupon(euribor_swap("60Y", sloped_curve()), 40)),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_coupon_and_the_cause(cause):
    with pytest.raises(ql_cms.CmsError, match=rf"coupon fixing on 20\d\d-.*paid on .*{cause}"):
        REFUSALS[cause]()


def test_what_is_no_cms_leg_is_refused():
    fixed = ql.FixedRateLeg(schedule(), ql.Actual360(), [1.0], [0.03])
    with pytest.raises(ql_cms.CmsError, match="fixed-rate coupon paid on 2025-04-17: unsupported"):
        pricer().rates(fixed)
    with pytest.raises(ql_cms.CmsError, match="expected QuantLib cash flows, not Swap"):
        pricer().rates(ql.Swap(fixed, fixed))
