import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from e2e.vad.filters import running_max, running_mean, running_min


@given(st.integers(0, 40), st.integers(1, 60), st.integers(0, 99))
def test_they_equal_scipys(frames, width, seed):
    values = np.random.default_rng(seed).standard_normal((frames, 2))
    np.testing.assert_array_equal(running_max(values, width), ndimage.maximum_filter1d(values, width, 0))
    np.testing.assert_array_equal(running_min(values, width), ndimage.minimum_filter1d(values, width, 0))
    for ours, theirs in (("symmetric", "reflect"), ("constant", "constant")):
        expected = ndimage.uniform_filter1d(values, width, 0, mode=theirs)
        np.testing.assert_allclose(running_mean(values, width, ours), expected, atol=1e-9)
