"""Constant maturity swap models for QuantLib."""

from ql_cms.bridge.hook import set_coupon_pricer
from ql_cms.errors import CmsError, CmsWarning
from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.base import AnnuityMapping
from ql_cms.mappings.correlation import CorrelationMatrix, ExponentialCorrelation
from ql_cms.mappings.implied import ImpliedLinearMapping, ImpliedNonlinearMapping
from ql_cms.mappings.linear_tsr import LinearTsrMapping
from ql_cms.mappings.shifts import NonParallelShiftMapping, ParallelShiftMapping
from ql_cms.mappings.swap_yield import ExactYieldMapping, SwapYieldMapping
from ql_cms.mappings.tilt import TiltMapping
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.coleman import ColemanPricer
from ql_cms.pricers.hagan import HaganPricer, LognormalBasis, SmileHaganPricer, TiltPricer
from ql_cms.pricers.in_arrears import InArrearsPricer, futures_adjustment
from ql_cms.pricers.monte_carlo import MonteCarloPricer
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.pricers.spread import CopulaSpreadPricer, SpreadCorrelation
from ql_cms.smiles.truncated import TruncatedWings
from ql_cms.smiles.wings import MatchedWings, PowerWings, Wings
from ql_cms.table import Table
from ql_cms.termstructures.cube import InterpolatedCube
from ql_cms.termstructures.curves import BasisCurve
from ql_cms.termstructures.grid import ExpiryTenorGrid
from ql_cms.termstructures.sabr import SabrSmile
from ql_cms.termstructures.sabr_cube import SabrCube
from ql_cms.termstructures.tilt import NelsonSiegelTilt, TiltCurve, fit_tilt

__version__ = "0.1.0"
