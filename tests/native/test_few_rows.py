"""What the core does in a layer's call on a few rows."""

import pytest
import torch
from oracles import array, close, normal
from paths import NAMES, exact, make, path  # noqa: F401

from torch_oasis._layer.checksum import bit_sum
from torch_oasis._native import bit_sums, direct_expansion
from torch_oasis._native.core import WIDTHS

pytestmark = pytest.mark.skipif(not WIDTHS, reason="the core is not built")
DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", NAMES[:5])
@pytest.mark.parametrize(("n", "m", "d"), [(1, 1, 1), (1, 33, 17), (3, 65, 2), (8, 7, 49)])
def test_a_direct_expansion_is_the_kernel_times_the_weights(path, dtype, name, n, m, d):  # noqa: F811
    x, points = (1000 + normal(n + m, d)).to(dtype).split([n, m])
    weights = normal(m, 5).to(dtype)
    for bandwidth in (float(d), d * torch.linspace(0.5, 2, d, dtype=torch.float64)):
        found = direct_expansion(make(name, bandwidth)._formula(x), x, points, weights)
        if path == "off":
            assert found is None
        else:
            expected = exact(name, bandwidth, x, points) @ array(weights)
            close(found, expected, 2e-5 if dtype == torch.float32 else 1e-11)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_sums_of_bits_are_those_of_torch(dtype):
    tensors = [normal(37, 19), normal(5, 9).T, normal(7, 1)[:, 0], normal(1, 1)[0, 0]]
    tensors = [each.to(dtype) for each in tensors]
    assert bit_sums(tensors) == [int(bit_sum(each)) % 2**64 for each in tensors]
