from pathlib import Path

import pytest
import QuantLib as ql
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

SHARED = Path(__file__).parents[2] / "shared"


def pytest_configure(config):
    """A test that does not expect a warning fails on one."""
    for category in ("RuntimeWarning", "ql_cms.errors.CmsWarning"):
        config.addinivalue_line("filterwarnings", f"error::{category}")


@pytest.fixture(autouse=True)
def clean_quantlib():
    """QuantLib's date and fixings are global, so each test starts from the same ones."""
    ql.Settings.instance().evaluationDate = ql.Date(15, 3, 2024)
    yield
    ql.IndexManager.instance().clearHistories()
    ql.Settings.instance().enforcesTodaysHistoricFixings = False
    ql.IborCoupon.createAtParCoupons()


@pytest.fixture
def shared():
    if not (SHARED / "markets").is_dir():
        pytest.skip("the public market snapshots are not in ../shared/markets")
    return SHARED
