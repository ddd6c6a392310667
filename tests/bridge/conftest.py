import pytest
import QuantLib as ql


@pytest.fixture
def observable_settings():
    if not hasattr(ql, "ObservableSettings"):
        pytest.skip("this wheel cannot turn notifications off")
    yield ql.ObservableSettings.instance()
    ql.ObservableSettings.instance().enableUpdates()
