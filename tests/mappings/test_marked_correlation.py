import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import ql_cms
from ql_cms.mappings.marked_correlation import MarkedCorrelation
from tests.desk import coupon, euribor_swap, flat_vol

MARK = st.floats(0.3, 1.0)


@given(MARK, MARK)
def test_a_chain_of_marks_is_met_and_gives_a_true_matrix(short, long):
    correlation = MarkedCorrelation({("10Y", "2Y"): short, ("2Y", "30Y"): short * long})
    assert correlation(2.0, 10.0) == pytest.approx(short, abs=1e-6)
    assert correlation(30.0, 2.0) == pytest.approx(short * long, abs=1e-6)
    tenors = np.arange(1.0, 41.0, 3.0)
    assert np.linalg.eigvalsh([[correlation(a, b) for a in tenors] for b in tenors])[0] > -1e-12


def adjustment(correlation, years):
    pricer = ql_cms.ReplicationPricer(flat_vol(), ql_cms.ImpliedLinearMapping(correlation))
    return pricer.explain([coupon(euribor_swap(), years)])


@pytest.mark.parametrize(("years", "mark"), [(0.5, 0.7), (15, 0.9)])
def test_a_mapping_takes_each_fixings_own_expiry(years, mark):
    """One mark makes the correlation a power of the tenors' ratio."""
    marked = MarkedCorrelation({("10Y", "2Y"): ql_cms.SpreadCorrelation({"1Y": 0.7, "10Y": 0.9})})
    by_hand = adjustment(lambda a, b: mark ** (abs(np.log(a / b)) / np.log(5.0)), years)
    assert adjustment(marked, years).adjustment == pytest.approx(by_hand.adjustment, rel=1e-9)


def test_marks_that_cannot_all_be_met_get_a_note_and_quotes_are_followed():
    outer = ql.SimpleQuote(0.72)
    marked = MarkedCorrelation({("10Y", "2Y"): 0.8, ("30Y", "10Y"): 0.9, ("30Y", "2Y"): outer})
    assert not adjustment(marked, 5).notes
    outer.setValue(0.6)
    assert "cannot meet all of the marks" in adjustment(marked, 5).notes[0]
    outer.setValue(-0.1)
    with pytest.raises(ql_cms.CmsError, match="correlation of 30Y with 2Y"):
        adjustment(marked, 5)
