"""Stops, starts, errors and awkward data."""

import random

import numpy as np
import oracles
import pytest
import torch
from oracles import close, gaussian, gram, normal

from torch_oasis import NystromFeatures, approximation_error, kernels, select_landmarks

pytestmark = pytest.mark.usefixtures("any_default_device")


@pytest.mark.parametrize("method", ["oasis", "uniform", "rpcholesky", "trace"])
@pytest.mark.parametrize(
    ("stop", "history"), [("tol", "max_residuals"), ("trace_tol", "trace_errors")]
)
def test_tolerances_stop_at_the_first_landmark_that_meets_them(method, stop, history):
    x = normal(800, 2)
    selection = select_landmarks(x, 300, method=method, **{stop: 1e-3})
    figures = getattr(selection, history)
    assert selection.stop_reason == stop
    assert figures[-1] <= 1e-3 < figures[-2]
    residuals = oracles.replay(gaussian(x), selection.indices)[1:]
    atol = 1e-6 if method == "uniform" else 1e-8  # its W is far worse conditioned, for both sides
    close(selection.max_residuals, residuals.max(1), atol)
    close(selection.trace_errors, residuals.mean(1), atol)


def test_time_limit_gives_a_prefix():
    x = normal(500, 6)
    full = select_landmarks(x, 100)
    cut = select_landmarks(x, 100, time_limit=1e-9)
    assert cut.stop_reason == "time_limit"
    assert 0 < cut.rank < 100
    assert torch.equal(cut.indices, full.indices[: cut.rank])
    assert torch.equal(select_landmarks(x, 100, time_limit=1e6).indices, full.indices)


def test_start_continues_a_selection():
    x = normal(500, 6)
    full = select_landmarks(x, 100)
    resumed = select_landmarks(x, 100, start=full.indices[:70])
    assert torch.equal(resumed.indices, full.indices)
    close(resumed.max_residuals, full.max_residuals)
    assert select_landmarks(x, 3, start=[5, 5, 9]).indices.tolist()[:2] == [5, 9]


def test_random_start_is_seeded_and_then_greedy():
    x = normal(300, 4)
    first, again, other = (select_landmarks(x, 30, start=5, seed=s).indices for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert set(first[:5].tolist()) != set(other[:5].tolist())
    assert first.tolist() == oracles.algorithm_1(gaussian(x), 30, first[:5].tolist())[0]


def test_approximation_error():
    x = normal(1300, 4)
    selection, matrix = select_landmarks(x, 20), gaussian(x)
    exact = np.linalg.norm(matrix - oracles.nystrom(matrix, selection.indices)) / np.linalg.norm(
        matrix
    )
    assert approximation_error(selection, x) == pytest.approx(exact)
    sampled = [approximation_error(selection, x, num_entries=40_000, seed=s) for s in (0, 0, 1)]
    assert sampled[0] == sampled[1] != sampled[2]
    assert sampled[0] == pytest.approx(exact, rel=0.05)


def test_progress_bar(capsys):
    select_landmarks(normal(100, 3), 10)
    assert capsys.readouterr().err == ""
    select_landmarks(normal(100, 3), 10, progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", ["gaussian", kernels.Gaussian(3.0), kernels.Matern(nu=0.5)])
def test_duplicates(kernel, dtype):
    x = normal(5, 30, dtype=dtype).repeat(20, 1)
    selection = select_landmarks(x, 10, kernel)
    assert sorted(selection.indices.tolist()) == [0, 1, 2, 3, 4]
    close(gram(selection.features(x)), selection.kernel(x, x), 1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "matern"])
def test_data_without_spread(kernel):
    constant_column = normal(30, 3)
    constant_column[:, 1] = 0.1
    for x, rank in ((normal(1, 3), 1), (normal(1, 3).repeat(30, 1), 1), (constant_column, 5)):
        selection = select_landmarks(x, 5, kernel)
        assert selection.rank == rank
        assert selection.features(x).isfinite().all()


def test_zero_matrix():
    x = 0 * normal(10, 3)
    with pytest.warns(UserWarning, match="Every diagonal entry"):
        selection = select_landmarks(x, 4, "linear", tol=0.1)
        layer = NystromFeatures(3, 4, "linear").fit(x)
    assert (selection.rank, selection.stop_reason) == (0, "exhausted")
    assert selection.features(x).shape == selection.columns(x).shape == (10, 0)
    assert approximation_error(selection, x) == 0
    close(layer(x + 1), np.zeros((10, 4)))


def test_precomputed():
    x = normal(50, 4)
    matrix, raw = gaussian(x), select_landmarks(x, 10)
    selection = select_landmarks(matrix, 10, "precomputed")
    assert torch.equal(selection.indices, raw.indices)
    close(selection.features(matrix[:7]), raw.features(x[:7]))
    for entries in (None, 500):
        expected = approximation_error(raw, x, num_entries=entries)
        assert approximation_error(selection, matrix, num_entries=entries) == pytest.approx(
            expected
        )
    close(NystromFeatures(50, 10, "precomputed").fit(matrix)(matrix), raw.features(x))
    with pytest.raises(ValueError, match=r"square.*50 × 49"):
        select_landmarks(matrix[:, 1:], 10, "precomputed")
    with pytest.raises(ValueError, match="not symmetric"):
        select_landmarks(np.triu(matrix), 10, "precomputed")


@pytest.mark.filterwarnings("ignore:Every diagonal entry")  # no entry of the second is positive
@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[-1, 0], [0, -1]]])
def test_indefinite_matrix_warns(matrix):
    with pytest.warns(UserWarning, match="not positive semidefinite") as caught:
        select_landmarks(matrix, 2, "precomputed")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "linear", "cosine"])
@pytest.mark.parametrize("unit", [1e-9, 3.7, 1e12])
def test_units_do_not_matter(kernel, unit):
    x = normal(300, 12)
    expected = select_landmarks(x, 40, kernel, tol=0.2)
    assert torch.equal(select_landmarks(x * unit, 40, kernel, tol=0.2).indices, expected.indices)


@pytest.mark.parametrize("far_cluster", [False, True])
def test_float32_far_from_the_origin(far_cluster):
    x = torch.linspace(500, 501, 513, device="cpu")[:, None]
    x = torch.cat([x, x - 1000]) if far_cluster else x
    selection = select_landmarks(x, 80, kernels.Gaussian(0.1))
    close(gram(selection.features(x)), gaussian(x, bandwidth=0.1), 2e-5)


def test_extreme_gammas():
    x = normal(200, 3, dtype=torch.float32)
    wide = select_landmarks(x, 10, kernels.Gaussian(gamma=1e-12))
    close(gram(wide.features(x)), np.ones((200, 200)), 1e-6)
    with pytest.warns(UserWarning, match="next to nothing.*bandwidth"):
        narrow = select_landmarks(x, 10, kernels.Gaussian(gamma=1e12))
    close(narrow.features(x), np.eye(200, 10), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"num_landmarks": 0}, ValueError, "at least 1, got 0"),
        ({"num_landmarks": 2.5}, TypeError, "integer, got 2.5"),
        ({"kernel": "gausian"}, ValueError, "Did you mean 'gaussian'"),
        ({"kernel": kernels.Gaussian}, TypeError, r"Gaussian\(\)"),
        ({"kernel": kernels.Gaussian([1.0, 2.0])}, ValueError, "2 bandwidths.*3 features"),
        ({"kernel": lambda x, y: x}, ValueError, "returned shape"),
        ({"kernel": lambda x, y: (x @ y.T).log()}, ValueError, "kernel gave NaN"),
        ({"method": "oasys"}, ValueError, "Did you mean 'oasis'"),
        ({"tol": -1.0}, ValueError, "tol must lie in"),
        ({"start": 9}, ValueError, "more than num_landmarks"),
        ({"start": [20]}, ValueError, "index 20.*20 rows"),
        ({"start": [0.5]}, TypeError, "row indices"),
        ({"group": "world"}, TypeError, "group must be"),
        ({"data": np.zeros((0, 3))}, ValueError, "empty"),
        ({"data": np.zeros((4, 2, 3))}, ValueError, r"\(4, 2, 3\).*reshape"),
        ({"data": [[1, 2], [3]]}, TypeError, "equal length"),
        ({"data": "rows.npy"}, TypeError, "not a regular array"),
        ({"data": np.ones((3, 3), complex)}, TypeError, "complex"),
        ({"memory_limit": 100}, MemoryError, "needs .* limit is 100 bytes"),
        ({"data": np.zeros((500_000, 1)), "num_landmarks": 500_000}, MemoryError, "needs .* TB"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        select_landmarks(**{"data": normal(20, 3), "num_landmarks": 5} | arguments)


@pytest.mark.parametrize(
    "method", ["oasis", "uniform", "trace", "rpcholesky", "kmeans", "leverage"]
)
def test_global_state_is_left_as_found(method):
    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return generators, settings, torch.get_float32_matmul_precision()

    x = normal(500, 3, dtype=torch.float32)
    loader = torch.utils.data.DataLoader(x, batch_size=64, shuffle=True)
    torch.set_float32_matmul_precision("medium")
    try:
        before = state()
        approximation_error(select_landmarks(loader, 10, method=method), x, num_entries=100)
        NystromFeatures(3, 10, method=method).fit(x).refresh(x)(x)
        assert state() == before
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_given_kernel_is_not_fitted_in_place():
    kernel = kernels.Gaussian()
    small, large = (select_landmarks(normal(50, 2) * s, 5, kernel) for s in (1, 10))
    assert kernel.bandwidth is None
    close(large.kernel.bandwidth, 10 * small.kernel.bandwidth)
