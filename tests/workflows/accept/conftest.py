import pytest

from tests.deliveries import Delivery


@pytest.fixture
def delivery(tmp_path):
    return Delivery(tmp_path)
