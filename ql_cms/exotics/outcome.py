"""What the lattice and the simulation take, and what they find."""

from typing import NamedTuple

from ql_cms.exotics.mapped import Marginals
from ql_cms.exotics.model import GaussianModel
from ql_cms.exotics.terms import Amounts, Terms
from ql_cms.parameters import Array
from ql_cms.pricers.factors import Factors


class Scene(NamedTuple):
    """One trade on one market, as numbers."""

    terms: Terms
    today: int
    amounts: Amounts
    marginals: Marginals
    known: Array  #: the fixings so far and the rates that they pay, if later coupons depend on them
    factors: Factors
    model: GaussianModel  #: for its numerical settings
    unstruck: Array  #: by observation, how far the fit's strikes leave the funding with no smile


class Outcome(NamedTuple):
    """The right's value is linear in the straight trade's flows, by minus the shares `lost`."""

    value: float  #: to us
    chances: Array  #: by ending, that it is the one
    lost: Array  #: by observation
    flows_lost: Array  #: by native flow
    error: float | None = None  #: the value's standard error, if it is simulated
    rates: Array | None = None  #: by model coupon, expected if it is paid; NaN if as if straight
    flow_rates: Array | None = None  #: the same by native flow, for fixed coupons
