import pytest

import ql_cms
from tests.desk import THIRTY, flat_vol, paper_coupon, paper_curve, paper_index


class Remarking(ql_cms.CmsPricer):
    def adjustments(self, fixings):
        fixings.flag(fixings.expiry > 1.5, "it is late")
        fixings.flag(fixings.expiry > 1.5, "it is off", "by {:.0f} in {:.0f}", -fixings.expiry, 7)
        return 0.0


def test_a_note_names_the_worst_fixing_and_each_coupon_has_its_own_size():
    leg = [paper_coupon(paper_index(10, paper_curve(0.03)), expiry, 1) for expiry in (1, 2, 3)]
    pricer = Remarking(flat_vol(day_counter=THIRTY))
    table, name = pricer.explain(leg), leg[0].index().name()
    assert list(table.notes) == [
        f"it is late ({name} fixing on 2026-03-15 and 1 more)",
        f"it is off: by -3 in 7 ({name} fixing on 2027-03-15, the worst of 2)",
    ]
    assert list(table.note) == ["", *(f"it is late; it is off: by -{n} in 7" for n in (2, 3))]
    with pytest.warns(ql_cms.CmsWarning, match="by -3 in 7"):
        pricer.rates(leg)
