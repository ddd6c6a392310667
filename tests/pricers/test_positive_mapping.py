import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import ql_cms
from tests.desk import BP, THIRTY, flat_vol, market_coupon, paper_coupon, paper_curve, paper_index

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")


class Line(ql_cms.AnnuityMapping):
    def __init__(self, slope):
        self.slope = slope

    def bond_over_annuity(self, fixings, rates):
        return 1.0 + self.slope * (rates - 0.03)


class Hump(ql_cms.AnnuityMapping):
    def bond_over_annuity(self, fixings, rates):
        return 1.0 + 3.0 * (rates - 0.03) - 150.0 * (rates - 0.03) ** 2


def rates_of(products, pricer):
    return ql_cms.Book(products, pricer, paper_curve(0.03)).coupons().rate


def sixteen_years(vol=0.01):
    cms = paper_coupon(paper_index(10, paper_curve(0.03)), 16, 1)
    return cms, flat_vol(vol, day_counter=THIRTY)


@pytest.mark.parametrize(
    "mapping, adjustment",
    [(Line(15.0), 15 * 0.04**2), (Line(-20.0), -20 * 0.04**2), (Hump(), 3 * 0.04**2 / 0.76)],
)
def test_a_users_negative_mapping_keeps_its_mean_and_gives_a_distribution(mapping, adjustment):
    cms, volatility = sixteen_years()
    pricer, strikes = ql_cms.ReplicationPricer(volatility, mapping), np.linspace(-0.3, 0.4, 141)
    mean = 0.03 + adjustment
    assert pricer.rates(cms)[0] == pytest.approx(mean, abs=1e-8)
    caps, floors = (
        rates_of([o([cms], k) for k in strikes], pricer) for o in (ql_cms.Cap, ql_cms.Floor)
    )
    assert min(caps.min(), floors.min()) >= 0.0
    assert caps - floors == pytest.approx(pricer.rates(cms)[0] - strikes, abs=1e-13)
    assert np.diff(caps, 2).min() > -1e-13
    assert pricer.expectation(cms, np.ones_like) == pytest.approx(1.0, abs=1e-12)
    assert pricer.expectation(cms, lambda rates: rates) == pytest.approx(mean, abs=1e-8)


def test_a_mapping_that_is_positive_where_it_matters_is_left_alone():
    cms, volatility = sixteen_years(0.005)
    floor = rates_of([ql_cms.Floor([cms], 0.01)], ql_cms.ReplicationPricer(volatility, Line(7.0)))
    exact = norm(0.03, 0.02).expect(lambda x: (0.01 - x) * (1 + 7 * (x - 0.03)), lb=-0.2, ub=0.01)
    assert floor[0] == pytest.approx(exact, abs=1e-9)


def test_prices_are_smooth_as_the_mapping_turns_negative():
    def floorlet(vol):
        cms, volatility = sixteen_years(vol)
        return rates_of([ql_cms.Floor([cms], 0.0)], ql_cms.ReplicationPricer(volatility, Line(15)))

    vegas = np.diff([floorlet(vol)[0] for vol in np.linspace(0.002, 0.008, 121)])
    assert vegas.min() > 0.0
    assert np.abs(np.diff(vegas, 2)).max() < 0.02 * vegas.max()


def test_a_mean_that_no_distribution_has_is_refused_for_options_alone():
    cms = sixteen_years()[0]
    volatility = flat_vol(0.3, ql.ShiftedLognormal, day_counter=THIRTY)
    pricer = ql_cms.ReplicationPricer(volatility, Line(-20.0))
    assert pricer.rates(cms)[0] == pytest.approx(0.03 - 20 * 0.03**2 * np.expm1(1.44), abs=1e-6)
    with pytest.raises(ql_cms.CmsError, match=r"fixing on 2040.*no distribution has its mean"):
        rates_of([ql_cms.Cap([cms], 0.03)], pricer)


@pytest.mark.parametrize("expiry, offset", [("10Y", 0), ("20Y", 0), ("20Y", -0.02), ("30Y", -0.01)])
def test_long_cash_receivers_are_near_a_positive_mappings_price(shared, expiry, offset):
    market = ql_cms.load_market(shared / "markets" / "eur_estr_2024_03_15")
    cms = market_coupon(market, "30Y", expiry)
    terms = market.swap_index("30Y"), cms.fixingDate(), cms.indexFixing() + offset, 1e8, "receiver"
    default, exact = (
        ql_cms.Book([ql_cms.CashSettledSwaption(*terms)], pricer, market.discount_curve).summary()
        for pricer in (
            ql_cms.ReplicationPricer(market.volatility),
            ql_cms.ReplicationPricer(market.volatility, ql_cms.ParallelShiftMapping()),
        )
    )
    assert default.npv[0] == pytest.approx(exact.npv[0], rel=0.05)
    assert "made positive: that moves the payoff's rate by +" in default.notes[0]


def test_truncated_wings_keep_quantlibs_negative_floorlet_and_say_how_large_it_is():
    cms, volatility = sixteen_years()
    pricer = ql_cms.ReplicationPricer(volatility, Line(15.0), ql_cms.TruncatedWings(-0.4, 0.5))
    table = ql_cms.Book([ql_cms.Floor([cms], -0.04)], pricer, paper_curve(0.03)).coupons()
    law = norm(0.03, 0.04)
    exact = law.expect(lambda x: (-0.04 - x) * (1 + 15 * (x - 0.03)), lb=-0.4, ub=-0.04)
    assert table.rate[0] == pytest.approx(exact, abs=1e-8)
    assert f"keep it so: that moves an option by {exact / BP:+.1f} bp at -4.00%" in table.note[0]
