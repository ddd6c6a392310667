import pytest
import QuantLib as ql

import ql_cms
from tests.desk import THIRTY, flat_vol, handle, paper_coupon, paper_curve, paper_index

MODELS = {
    "linear": lambda mark: {"mapping": ql_cms.LinearTsrMapping(mark)},
    "shift": lambda mark: {"mapping": ql_cms.NonParallelShiftMapping(mark)},
    "thickness": lambda mark: {"wings": ql_cms.PowerWings(0.01, mark)},
}


def pricer(model, mark):
    return ql_cms.ReplicationPricer(flat_vol(day_counter=THIRTY), **MODELS[model](mark))


@pytest.mark.parametrize("model", MODELS)
def test_a_grid_gives_each_coupon_its_own_live_mark(model):
    corner = ql.SimpleQuote(0.0)
    grid = ql_cms.ExpiryTenorGrid([2, 6], [2, 18], [[0.0, 0.2], [0.1, handle(corner)]])
    corner.setValue(0.5)
    index = paper_index(10, paper_curve(0.03))
    leg = [paper_coupon(index, expiry, 1, cap=0.05) for expiry in (1, 4, 9)]
    alone = [pricer(model, m).rates(c)[0] for m, c in zip((0.1, 0.2, 0.3), leg, strict=True)]
    assert pricer(model, grid).rates(leg) == pytest.approx(alone, abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_a_mark_out_of_bounds_names_the_coupon_that_reads_it(model):
    grid = ql_cms.ExpiryTenorGrid([2, 6], [10], [[0.1], [25.0]])
    leg = [paper_coupon(paper_index(10, paper_curve(0.03)), expiry, 1) for expiry in (1, 9)]
    with pytest.raises(ql_cms.CmsError, match=r"fixing on 2033-03-15.*must be in .*not 25"):
        pricer(model, grid).rates(leg)
