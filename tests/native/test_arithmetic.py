"""Each vector width, and the torch path, against dense float64 references."""

from decimal import Decimal

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import array, close, normal
from paths import NAMES, exact, make, path  # noqa: F401
from scipy.linalg import solve_triangular

from torch_oasis import kernels
from torch_oasis._native import ColumnStats
from torch_oasis._native.core import WIDTHS, Core
from torch_oasis._runtime.linalg import add_both_ways, add_gram, add_product, column_sums
from torch_oasis._selection.basis import Basis
from torch_oasis._selection.extension import extension
from torch_oasis.kernels._expansion import Columns, Expansion

DTYPES = [torch.float32, torch.float64]
LAYOUTS = st.sampled_from(["plain", "transposed", "offset", "gaps"])
# Around the edges of tiles, vectors, panels, chunks and sweeps.
SIZES = st.sampled_from([1, 2, 5, 7, 8, 9, 17, 23, 25, 33, 49, 65, 97, 130, 257, 300])
each_case = settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
on_every_path = pytest.mark.usefixtures("path")


class Placed:
    """A matrix amid NaN, which shows reads and writes beyond its edges."""

    def __init__(self, values, layout, dtype):
        rows, columns = values.shape
        shape, self._cut = {
            "plain": ((rows, columns), lambda room: room),
            "transposed": ((columns + 1, rows), lambda room: room[1:].T),
            "offset": ((rows + 2, columns + 5), lambda room: room[1:-1, 3:-2]),
            "gaps": ((2 * rows, 3 * columns), lambda room: room[::2, 1::3]),
        }[layout]
        self._room = torch.full(shape, torch.nan, dtype=dtype)
        self.matrix = self._cut(self._room).copy_(values)

    def check(self, expected, tolerance):
        close(self.matrix, expected, tolerance * max(np.abs(expected).max(initial=0), 1))
        assert int(self._room.isfinite().sum()) == self.matrix.numel()


def tolerance(dtype):
    return 2e-5 if dtype == torch.float32 else 1e-11


@on_every_path
@each_case
@given(
    name=st.sampled_from(NAMES),
    dtype=st.sampled_from(DTYPES),
    sizes=st.tuples(SIZES | st.just(0), SIZES, SIZES | st.just(530), SIZES | st.none()),
    layouts=st.tuples(LAYOUTS, LAYOUTS, LAYOUTS, LAYOUTS),
    per_feature=st.booleans(),
)
def test_values_and_their_weighted_sums(name, dtype, sizes, layouts, per_feature):
    n, m, d, t = sizes
    weights = normal(m, t, seed=2) if t else normal(m, m, seed=2).triu()
    parts = (normal(n, d), normal(m, d, seed=1), weights / m**0.5)
    x, y, weights = (Placed(*each, dtype).matrix for each in zip(parts, layouts, strict=False))
    width = d if name == "laplacian" else d**0.5
    bandwidth = width * (1 + normal(d).abs()) if per_feature else width
    kernel, expected = make(name, bandwidth), exact(name, bandwidth, x, y)

    out = Placed(torch.full((n, m), torch.inf), layouts[3], dtype)
    Columns(kernel, y)(x, out.matrix)
    out.check(expected, tolerance(dtype))
    out = Placed(torch.full((n, weights.shape[1]), torch.inf), layouts[3], dtype)
    Expansion(kernel, y, weights)(x, out.matrix)
    out.check(expected @ array(weights), tolerance(dtype) * max(np.abs(expected).max(initial=0), 1))


@on_every_path
@each_case
@given(
    name=st.sampled_from(NAMES[:5]),
    dtype=st.sampled_from(DTYPES),
    sizes=st.tuples(SIZES | st.just(0), SIZES | st.just(0), SIZES, st.sampled_from([12, 40])),
    layout=LAYOUTS,
    kept=st.sampled_from([None, "own", "shared"]),
)
def test_extending_the_factor(name, dtype, sizes, layout, kept):
    n, old, added, d = sizes
    size, bandwidth = old + added, 0.5 * (d if name == "laplacian" else d**0.5)
    x, y = Placed(normal(n, d), layout, dtype).matrix, normal(size, d, seed=1, dtype=dtype)
    cholesky = np.linalg.cholesky(exact(name, bandwidth, y, y))
    expected = (
        solve_triangular(cholesky, exact(name, bandwidth, y, x), lower=True).T
        if n
        else np.zeros((0, size))
    )
    left = 1 - np.cumsum(np.pad(expected**2, ((0, 0), (1, 0))), 1)[:, old:]
    basis, lower = Basis(make(name, bandwidth), y.mean(0), size, y[:0]), y.new_tensor(cholesky)
    basis.append(y[:old], torch.arange(old), lower[:old, :0], lower[:old, :old])
    basis.append(y[old:], torch.arange(added), lower[old:, :old], lower[old:, old:])

    places = torch.arange(n) * 3 // 2 + 1 if kept == "shared" else None
    whole = np.ones((2 * n if kept == "shared" else n, size))
    rows = slice(None) if places is None else places.numpy()
    whole[rows] = expected
    factor = Placed(torch.from_numpy(whole), "offset", dtype)
    factor.matrix[rows, old:] = torch.inf
    residuals, stats = torch.tensor(left[:, 0]), ColumnStats(old, *torch.zeros(2, added).double())
    extend = extension(basis, old if kept else 0)
    if n or type(extend).__name__ == "_Compiled":  # tiles are never empty, but the core allows it
        extend(x, factor.matrix if kept else None, residuals, stats, places)
    if kept:
        factor.check(whole, tolerance(dtype))
    close(residuals, left[:, -1], tolerance(dtype))
    close(stats.explained, (expected[:, old:] ** 2).sum(0), tolerance(dtype) * max(n, 1))
    close(stats.peaks, left[:, 1:].max(0, initial=0), tolerance(dtype))


@on_every_path
@each_case
@given(
    dtype=st.sampled_from(DTYPES),
    sizes=st.tuples(*[st.sampled_from([0, 1, 11, 31, 97, 263, 530, 1100])] * 3),
    layouts=st.tuples(LAYOUTS, LAYOUTS, LAYOUTS),
)
def test_products_and_sums(dtype, sizes, layouts):
    n, depth, t = sizes[0], sizes[1], sizes[2] % 300
    left = Placed(normal(n, depth), layouts[0], dtype).matrix
    right = Placed(normal(depth, t, seed=1), layouts[1], dtype).matrix
    total = Placed(torch.ones(n, t), layouts[2], dtype)
    add_product(total.matrix, left, right, -0.5)
    total.check(1 - 0.5 * array(left) @ array(right), tolerance(dtype))

    few, mirror = right[:, : t % 33], normal(n, t % 33, seed=3, dtype=dtype)
    totals = [Placed(torch.ones(size, t % 33), layouts[2], dtype) for size in (n, depth)]
    add_both_ways(left, few, totals[0].matrix, mirror, totals[1].matrix)
    totals[0].check(1 + array(left) @ array(few), tolerance(dtype))
    totals[1].check(1 + array(left).T @ array(mirror), tolerance(dtype))

    add_gram(gram := torch.ones(t, t, dtype=dtype), right)
    close(gram.tril(), np.tril(1 + array(right).T @ array(right)), tolerance(dtype) * (1 + depth))
    centred = array(left) - array(shift := normal(depth, seed=2))
    close(column_sums(left, shift), [centred.sum(0), (centred**2).sum(0)])


@on_every_path
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", NAMES[:5])
@pytest.mark.parametrize("d", [3, 40])
def test_far_clusters_neither_cancel_nor_underflow(name, dtype, d):
    centres = 1e4 * normal(4, d, seed=1) + 3e4
    x = (centres.repeat(20, 1) + normal(80, d) / d**0.5).to(dtype)
    values = Columns(make(name, 1.3), x[:50])(x)
    close(values, exact(name, 1.3, x, x[:50]), 4e-6 if dtype == torch.float32 else 1e-11)
    assert values.min() > 0.9 * torch.finfo(dtype).tiny ** 0.5


@on_every_path
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["gaussian", "laplacian"])
@pytest.mark.parametrize("constant", [slice(0, 9), slice(1, None, 2), slice(None)])
def test_features_in_which_the_points_agree_still_count(name, dtype, constant):
    x, y = normal(50, 40, dtype=dtype), normal(30, 40, seed=1, dtype=dtype)
    y[:, constant], widths = y[0, constant].clone(), 9 + normal(40).abs()
    y[:-1, -1] = y[0, -1].clone()  # all but the last
    close(Columns(make(name, widths), y)(x), exact(name, widths, x, y), tolerance(dtype))


@on_every_path
def test_far_clusters_keep_their_digits_under_a_bandwidth_for_each_feature():
    x = (1e4 * normal(4, 3, seed=1).repeat(20, 1) + normal(80, 3)).float()
    widths = [1.3, 0.7, 2.1]
    close(Columns(make("gaussian", widths), x[:50])(x), exact("gaussian", widths, x, x[:50]), 4e-6)


@on_every_path
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("d", [3, 40])
def test_a_nan_stays_in_its_row_and_a_zero_row_is_served(name, d):
    x, y = normal(30, d), normal(20, d, seed=1)
    x[0], y[0], x[7, 1] = 0, 0, torch.nan
    values = Columns(make(name, 5.0), y)(x)
    assert values[7].isnan().all()
    others = torch.arange(30) != 7
    close(values[others], exact(name, 5.0, x[others], y))
    assert Columns(make(name, 5.0), x)(y)[:, 7].isnan().all()


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_exponential_is_within_two_ulp(width, dtype):
    core, limits = Core(width, dtype), np.finfo(f"f{dtype.itemsize}")
    random, lowest = np.random.default_rng(0), -limits.minexp // 2
    halves = np.arange(2 * lowest + 1) / 2
    powers = [halves, np.nextafter(halves.astype(limits.dtype), 0), random.random(1000)]
    powers = np.concatenate([*powers, lowest * random.random(1000)]).astype(limits.dtype)[:, None]
    # With unit scale and gain, the 1-norm from the origin is the exponent itself.
    zero, one = np.zeros(1, limits.dtype), np.ones(1, limits.dtype)
    kernel = (4, 0, zero, one, 1.0, 0.0, 1, core.panels(1, 1), None)
    core.call("pack_points", kernel, zero[None])
    core.call("values", kernel, powers, found := np.empty_like(powers))
    errors = [
        abs(Decimal(float(value)) - 2 ** -Decimal(float(power))) / Decimal(float(np.spacing(value)))
        for value, power in zip(found[:, 0], powers[:, 0], strict=True)
    ]
    assert max(errors) < 2


def test_each_path_is_really_taken(path):  # noqa: F811
    x = normal(5, 3)
    assert (Columns(kernels.Gaussian(1.0), x).fused(x) is None) == (path == "off")
