import pytest

from tests.simulated_device import second_device


@pytest.fixture
def device():
    """The simulated device, or with E2E_TEST_DEVICE=auto this machine's GPU. See `SecondDevice`."""
    return second_device()
