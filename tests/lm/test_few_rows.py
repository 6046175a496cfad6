import torch
from hypothesis import given
from hypothesis import strategies as st

from lm.neural.small_batch_linear import Linear


@given(st.integers(1, 22), st.integers(250, 259), st.integers(263, 270), st.booleans())
def test_it_equals_torchs_linear_layer(rows, inputs, outputs, bias):
    torch.manual_seed(0)
    layer, states = Linear(inputs, outputs, bias), torch.randn(1, rows, 2 * inputs)[..., ::2]
    expected = torch.nn.functional.linear(states, layer.weight, layer.bias)
    with torch.inference_mode():
        torch.testing.assert_close(layer(states), expected, atol=1e-5, rtol=1e-5)
