"""`select_batched` as a part of a model. Its arithmetic is tested in native/test_diverse.py."""

import numpy as np
import pytest
import torch
from accelerator import simulated
from hypothesis import given
from hypothesis import strategies as st
from oracles import array, gaussian, greedy_pivots, normal
from scipy.spatial.distance import cdist

from torch_oasis import kernels, select_batched, select_landmarks

X = normal(3, 40, 12, dtype=torch.float32)
WEIGHTS = normal(3, 40, seed=1, dtype=torch.float32).exp()
MASK = normal(3, 40, seed=2) > -0.7
SPOILT = X.where(MASK[..., None], torch.nan)


def cosine(x):
    return 1 - cdist(array(x), array(x), "cosine")


def inverse_quadratic(x, y):
    return 1 / (1 + (x[:, None] - y).square().sum(2) / 20)


def diffusion(x):
    matrix = gaussian(x)
    return matrix / np.sqrt(np.outer(matrix.sum(0), matrix.sum(0)))


def expected(matrix_of, count, x=X):
    """The dense loop on the rows of each set that the mask leaves."""
    kept = [mask.nonzero()[:, 0] for mask in MASK]
    return [
        rows[greedy_pivots(matrix_of(each[rows]), count, weights[rows])].tolist()
        for each, weights, rows in zip(x, WEIGHTS, kept, strict=True)
    ]


class Doubled(kernels.Gaussian):
    def forward(self, x, y):
        return super().forward(2 * x, 2 * y)


KERNELS = {
    "cosine": ("cosine", cosine),
    "automatic": ("gaussian", gaussian),
    "automatic laplacian": (
        "laplacian",
        lambda x: np.exp(-cdist(x, x, "cityblock") / array(x).std(0).sum()),
    ),
    "learnable": (kernels.Gaussian(3.0, learnable=True), lambda x: gaussian(x, None, 3)),
    "diffusion": (kernels.Diffusion("gaussian"), diffusion),
    "function": (inverse_quadratic, lambda x: array(inverse_quadratic(x, x))),
    "subclass": (Doubled(6.0), lambda x: gaussian(x, None, 3)),
    "numpy": (lambda x, y: gaussian(x, y, 3), lambda x: gaussian(x, None, 3)),
}


@pytest.mark.parametrize("count", [3, 8])  # a row of the matrix at a time, and all of it at once
@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name, count, any_default_device):
    kernel, matrix_of = KERNELS[name]
    weights = WEIGHTS.where(MASK, torch.nan)
    picks = select_batched(SPOILT, count, kernel, weights=weights, mask=MASK)
    assert picks.tolist() == expected(matrix_of, count)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_an_automatic_bandwidth_follows_any_scale(scale):
    picks = select_batched(scale * SPOILT, 8, "gaussian", weights=WEIGHTS, mask=MASK)
    assert picks.tolist() == expected(gaussian, 8)


def test_a_precomputed_kernel():
    matrices = torch.from_numpy(np.stack([cosine(x) for x in X]))
    matrices = matrices.where(MASK[:, None] & MASK[..., None], torch.nan)
    picks = select_batched(matrices, 8, "precomputed", weights=WEIGHTS, mask=MASK)
    assert picks.tolist() == expected(cosine, 8)


@pytest.mark.parametrize("core", ["", "off"])
@given(
    n=st.integers(0, 25), d=st.integers(1, 12), count=st.integers(1, 14), seed=st.integers(0, 99)
)
def test_small_sets_with_duplicates_and_zero_weights(core, n, d, count, seed):
    random = np.random.default_rng(seed)
    x = normal(2, 9, d, seed=seed)[:, random.integers(9, size=n)]
    weights = torch.from_numpy(random.integers(3, size=(2, n)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_OASIS_CORE", core)
        picks = select_batched(x, count, weights=weights)
    wanted = [greedy_pivots(cosine(a), count, b) for a, b in zip(x, weights, strict=True)]
    assert picks.tolist() == wanted


@pytest.mark.parametrize("kernel", ["cosine", "polynomial", "matern"])
def test_a_set_gets_what_select_landmarks_gives_it(kernel):
    picks = select_batched(X, 10, kernel, weights=WEIGHTS)
    for x, weights, found in zip(X, WEIGHTS, picks, strict=True):
        assert torch.equal(found, select_landmarks(x, 10, kernel, weights=weights).indices)


def test_any_leading_dimensions_and_layout():
    x = normal(6, 20, 9)
    picks = select_batched(x, 4)
    assert picks.dtype == torch.int64
    assert torch.equal(select_batched(x.view(2, 1, 3, 20, 9), 4), picks.view(2, 1, 3, 4))
    assert torch.equal(select_batched(x[2].numpy(), 4, weights=[1] * 20, mask=[1] * 20), picks[2])
    assert torch.equal(select_batched(x.mT.contiguous().mT, 4), picks)
    assert torch.equal(select_batched(x[0].expand(5, -1, -1), 4), picks[0].expand(5, -1))
    assert torch.equal(select_batched(x[:, 1:], 4), select_batched(x[:, 1:].clone(), 4))
    assert select_batched(x[:0], 4).shape == (0, 4)
    assert select_batched(x.to("meta"), 4).shape == (6, 4)


@pytest.mark.parametrize("core", ["", "off"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype, core, monkeypatch):
    monkeypatch.setenv("TORCH_OASIS_CORE", core)
    x = (300 + 30 * X).to(dtype)  # so alike that half precision cannot tell them apart
    with torch.autocast("cpu", dtype):
        picks = select_batched(x, 8, weights=WEIGHTS, mask=MASK.long())
    assert picks.tolist() == expected(cosine, 8, x)


def test_gradients_flow_through_the_rows_that_are_gathered():
    x = X.clone().requires_grad_()
    picks = select_batched(x, 5, weights=x.norm(dim=2))
    x.take_along_dim(picks[..., None], 1).sum().backward()
    assert torch.equal(x.grad[..., 0], torch.zeros(3, 40).scatter(1, picks, 1))


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("name", [name for name in KERNELS if name != "numpy"])
def test_nothing_is_read_from_a_gpu(kind, name):
    kernel, matrix_of = KERNELS[name]
    with simulated(kind) as gpu:
        x, weights, mask = (each.to(gpu.device) for each in (SPOILT, WEIGHTS, MASK))
        picks = select_batched(x, 8, kernel, weights=weights, mask=mask)
        assert not gpu.reads
        assert picks.device == gpu.device
        assert picks.tolist() == expected(matrix_of, 8)


def test_a_gpu_passes_over_what_it_cannot_check(device):
    for x, bad in ((SPOILT, 1.0), (X, -1.0), (X, torch.nan), (X, torch.inf)):
        picks = select_batched(x.to(device), 8, weights=WEIGHTS.where(MASK, bad).to(device))
        assert picks.tolist() == expected(cosine, 8)


@pytest.mark.parametrize("name", ["cosine", "automatic", "learnable", "diffusion", "function"])
def test_it_compiles_as_one_graph(name):
    kernel, matrix_of = KERNELS[name]

    def pick(x):
        return select_batched(x, 3, kernel, weights=WEIGHTS, mask=MASK)

    torch.compiler.reset()
    compiled = torch.compile(pick, fullgraph=True, backend="aot_eager")
    assert compiled(SPOILT).tolist() == expected(matrix_of, 3)


def test_a_compiled_call_still_checks_values_on_a_cpu():
    torch.compiler.reset()
    compiled = torch.compile(select_batched, fullgraph=True, backend="aot_eager")
    matrices = torch.from_numpy(np.stack([cosine(x) for x in X]))
    picks = compiled(matrices, 8, "precomputed", weights=WEIGHTS, mask=MASK)
    assert picks.tolist() == expected(cosine, 8)
    with pytest.raises(ValueError, match="not negative"):
        compiled(matrices, 8, "precomputed", weights=-WEIGHTS, mask=MASK)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.6 compiles again for a new size")
def test_one_graph_serves_all_sizes():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    compiled = torch.compile(
        lambda x: select_batched(x, 64), fullgraph=True, dynamic=True, backend=backend
    )
    for x in (normal(2, 70, 80), normal(5, 900, 66)):
        assert torch.equal(compiled(x), select_batched(x, 64))
    assert len(graphs) == 1
    assert len(graphs[0].graph.nodes) < 64  # the loop is not unrolled


class Pruner(torch.nn.Module):
    def forward(self, x, weights, mask):
        return select_batched(x, 4, weights=weights, mask=mask)


def test_export():
    program = torch.export.export(Pruner(), (X, torch.ones(3, 40), ~MASK))
    assert program.module()(SPOILT, WEIGHTS, MASK).tolist() == expected(cosine, 4)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.6 cannot map a view of the bits")
def test_vmap():
    assert torch.vmap(Pruner())(SPOILT, WEIGHTS, MASK).tolist() == expected(cosine, 4)


def with_one(value):
    return WEIGHTS.index_put((torch.tensor(1), torch.tensor(7)), torch.tensor(value))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"weights": with_one(-2.0)},
            ValueError,
            r"Row 7 of set 1 has weight -2, but.*not negative",
        ),
        ({"weights": with_one(torch.nan)}, ValueError, r"Row 7 of set 1 has weight nan"),
        ({"weights": with_one(torch.inf)}, ValueError, r"Row 7 of set 1 has weight inf"),
        ({"weights": WEIGHTS[0]}, ValueError, r"weights has shape \(40,\).*\(3, 40\)"),
        ({"mask": MASK.T}, ValueError, r"mask has shape \(40, 3\)"),
        ({"mask": MASK.float()}, TypeError, "pass booleans"),
        ({"x": X[0, 0]}, ValueError, r"must be \(\*, n, d\)"),
        ({"x": X[0].to_sparse()}, TypeError, "must be dense"),
        ({"num_landmarks": 0}, ValueError, "at least 1"),
        ({"kernel": "cosin"}, ValueError, "Did you mean 'cosine'"),
        ({"kernel": "precomputed"}, ValueError, r"must be \(\*, n, n\)"),
        ({"kernel": "precomputed", "x": torch.eye(3).div(torch.eye(3))}, ValueError, "has NaN"),
        ({"kernel": kernels.Gaussian([1.0, 2.0])}, ValueError, "2 bandwidths"),
        ({"kernel": Doubled()}, ValueError, "give this Doubled a bandwidth"),
        ({"kernel": lambda x, y: x @ y[0]}, ValueError, "all pairs"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        select_batched(**{"x": X, "num_landmarks": 3} | changes)


def test_weights_on_the_host_are_checked_for_rows_on_a_gpu(device):
    with pytest.raises(ValueError, match="not negative"):
        select_batched(X.to(device), 3, weights=-WEIGHTS)
