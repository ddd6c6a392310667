"""The table of products: for each name in a trade file, its columns, checks and builder.

A product is a form, such as a leg, a swap or an option, on a rate, such as a swap rate or a
spread. A new form is one class, and a new product one entry of `PRODUCTS`.
"""

from ql_cms.io.trades.forms import (
    Accrual,
    Built,
    CashSwaption,
    Digital,
    DurationLeg,
    FixedLeg,
    FloatingLeg,
    Form,
    InArrearsLeg,
    Leg,
    Option,
)
from ql_cms.io.trades.holdings import Note, SteepenerNote, Swap
from ql_cms.io.trades.rates import CMS, CMS_OR_SPREAD, CMT, IBOR, NO_RATE, SPREAD, SWAP_RATE
from ql_cms.products.options import Cap, DigitalCap, DigitalFloor, Floor

__all__ = ["PRODUCTS", "Built", "Form"]

PRODUCTS: dict[str, Form] = {
    "cms_leg": Leg(CMS),
    "cms_swap": Swap(Leg(CMS)),
    "cms_note": Note(Leg(CMS_OR_SPREAD)),
    "cms_cap": Option(CMS, Cap),
    "cms_floor": Option(CMS, Floor),
    "cms_spread_leg": Leg(SPREAD),
    "cms_spread_swap": Swap(Leg(SPREAD)),
    "steepener_note": SteepenerNote(Leg(SPREAD)),
    "cms_spread_cap": Option(SPREAD, Cap),
    "cms_spread_floor": Option(SPREAD, Floor),
    "cms_digital_cap": Digital(CMS, DigitalCap),
    "cms_digital_floor": Digital(CMS, DigitalFloor),
    "cms_spread_digital_cap": Digital(SPREAD, DigitalCap),
    "cms_spread_digital_floor": Digital(SPREAD, DigitalFloor),
    "range_accrual": Accrual(CMS_OR_SPREAD),
    "range_accrual_swap": Swap(Accrual(CMS_OR_SPREAD)),
    "range_accrual_note": Note(Accrual(CMS_OR_SPREAD)),
    "duration_cms_leg": DurationLeg(CMS),
    "cmt_leg": Leg(CMT),
    "cmt_swap": Swap(Leg(CMT)),
    "cmt_note": Note(Leg(CMT)),
    "ibor_in_arrears": InArrearsLeg(IBOR),
    "fixed_leg": FixedLeg(NO_RATE),
    "floating_leg": FloatingLeg(IBOR),
    "cash_swaption": CashSwaption(SWAP_RATE),
}
