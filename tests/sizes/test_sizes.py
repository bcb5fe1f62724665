"""Nothing stalls or crashes at a real size."""

import time

import pytest

from tests.sizes import cases

pytestmark = pytest.mark.sizes


def test_a_stall_is_ended(capped):
    with pytest.raises(pytest.fail.Exception, match="over 1 s"):
        capped(time.sleep, 100, seconds=1)


@pytest.mark.parametrize("name", cases.CASES)
def test_at_a_real_size(name, capped):
    capped(cases.run, name)
