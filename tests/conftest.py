import pytest
from threadpoolctl import threadpool_limits

from tests.shared import load


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The workers already use every core."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def dipper():
    return load("dipper.csv")
