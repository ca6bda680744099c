import pytest

from tests.shared import load


@pytest.fixture
def dipper():
    return load("dipper.csv")
