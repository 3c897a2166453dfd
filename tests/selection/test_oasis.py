"""The engine gives exactly the paper's pivots."""

import numpy as np
import oracles
import pytest
import torch
from accelerator import simulated
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, gaussian, gram, normal

from torch_oasis import approximation_error, kernels, select_landmarks
from torch_oasis._runtime.collective import collective
from torch_oasis._selection.landmarks import choose_landmarks, open_for_selection
from torch_oasis._selection.options import Options
from torch_oasis._selection.plan import Tuning
from torch_oasis._selection.ranking import top

IN_TIERS = {"lazy_landmarks": 0, "lazy_rows": 0}


def tuned(x, m, kernel, memory_limit=None, **tuning):
    with collective(None) as comm:
        options = Options(m, memory_limit=memory_limit, tuning=Tuning(**tuning))
        return choose_landmarks(open_for_selection(x, comm, kernel, options), kernel, options)


@pytest.mark.usefixtures("any_default_device")
class TestAgainstOracles:
    @pytest.mark.parametrize("start", [[0], [17, 4, 250]])
    def test_algorithm_1(self, start):
        x = normal(700, 5)
        indices, columns, inverse = oracles.algorithm_1(gaussian(x), 60, start)
        selection = select_landmarks(x, 60, start=start)
        assert selection.indices.tolist() == indices
        close(selection.columns(x), columns)
        close(selection.inverse(), inverse, 1e-7)
        close(selection.landmarks, x[indices], 0)

    @pytest.mark.parametrize("kernel", ["gaussian", "matern", "laplacian", "polynomial"])
    def test_lapack(self, kernel):
        x = normal(1200, 8)
        selection = select_landmarks(x, 150, kernel)
        matrix = selection.kernel(x, x).numpy()
        if kernel != "polynomial":
            np.fill_diagonal(matrix, 1)
        assert selection.indices.tolist() == oracles.lapack_pivots(matrix, 150)

    def test_each_pivot_was_the_largest_residual(self):
        x = normal(900, 2)
        selection = tuned(x, 80, kernels.Gaussian(0.6), pool=8, ratio=3).selection
        residuals = oracles.replay(gaussian(x, bandwidth=0.6), selection.indices)
        close(residuals[np.arange(80), selection.indices], residuals[:-1].max(1), 1e-11)
        close(selection.max_residuals, residuals[1:].max(1), 1e-11)
        close(selection.trace_errors, residuals[1:].sum(1) / 900, 1e-12)

    def test_the_papers_rank_3_example(self):
        plane, cloud = normal(200, 3), normal(50, 3, seed=1)
        plane[:, 2] = 0
        cloud[:, 2] += 1
        x = torch.cat([plane, cloud])
        selection = select_landmarks(x, 20, "linear")
        assert (selection.rank, selection.stop_reason) == (3, "exhausted")
        close(gram(selection.features(x)), x @ x.T, 1e-13)

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    @pytest.mark.parametrize("rank", [1, 3, 40, 150])
    def test_rank_r_is_recovered_in_r_steps(self, rank, dtype):
        x = (normal(600, rank) @ normal(rank, 300, seed=1)).to(dtype)
        selection = select_landmarks(x, 200, "linear")
        assert (selection.rank, selection.stop_reason) == (rank, "exhausted")
        assert approximation_error(selection, x) < 100 * torch.finfo(dtype).eps


@pytest.mark.filterwarnings("ignore:.*next to nothing")
@pytest.mark.parametrize("case", ["plain", *oracles.tie_heavy()])
def test_indices_do_not_depend_on_tiles_pools_or_the_factor(case):
    x, bandwidth = oracles.tie_heavy().get(case, (normal(3000, 3), 1.0))
    kernel = kernels.Gaussian(bandwidth)
    expected = tuned(x, 90, kernel, pool=len(x), height=len(x))
    assert expected.features is not None
    for tuning in (
        {},
        {"pool": 1},
        {"pool": 7, "ratio": 2, "height": 33},
        {"pool": 64, "height": 1000},
    ):
        for residuals in ({}, IN_TIERS):
            found = tuned(x, 90, kernel, **tuning, **residuals)
            assert torch.equal(found.selection.indices, expected.selection.indices)
    lean = tuned(x, 90, kernel, memory_limit=500_000, pool=16)
    assert lean.features is None
    assert torch.equal(lean.selection.indices, expected.selection.indices)
    close(lean.selection.trace_errors, expected.selection.trace_errors)


def test_without_the_factor_selection_still_ends_where_round_off_begins():
    x, kernel = torch.rand(6000, 1, generator=torch.manual_seed(0)).double(), kernels.Gaussian(0.02)
    kept, lean = (tuned(x, 200, kernel, memory_limit=limit) for limit in (None, 3_000_000))
    assert lean.features is None and lean.selection.stop_reason == "exhausted"
    assert abs(lean.selection.rank - kept.selection.rank) <= 1
    assert torch.equal(lean.selection.indices[:90], kept.selection.indices[:90])
    assert lean.selection.residuals(x).max() < 1e-12


@pytest.mark.filterwarnings("ignore:.*next to nothing")
def test_ties_go_to_the_lowest_index():
    x = normal(40, 3).repeat(30, 1)
    assert select_landmarks(x, 40).indices.max() < 40
    assert select_landmarks(torch.eye(600), 300, "precomputed", tol=0.5).indices.tolist() == [
        *range(300)
    ]


@pytest.mark.filterwarnings("ignore:.*next to nothing")
@given(
    n=st.integers(1, 120),
    d=st.integers(1, 5),
    m=st.integers(1, 40),
    copies=st.integers(1, 3),
    pool=st.integers(1, 30),
    bandwidth=st.floats(0.05, 20),
    seed=st.integers(0, 1000),
    residuals=st.sampled_from([{}, IN_TIERS]),
)
def test_properties(n, d, m, copies, pool, bandwidth, seed, residuals):
    x = normal(n, d, seed=seed).repeat(copies, 1)
    matrix = gaussian(x, bandwidth=bandwidth)
    selection, features = tuned(x, m, kernels.Gaussian(bandwidth), pool=pool, ratio=2, **residuals)
    indices = selection.indices.numpy()
    assert len(set(indices % n)) == selection.rank <= min(n, m)
    close(gram(selection.cholesky), matrix[np.ix_(indices, indices)])
    residual = matrix - gram(features)
    close(residual[indices], 0 * residual[indices])
    assert np.linalg.eigvalsh(residual).min() > -1e-9
    close(np.diag(residual).max(), selection.max_residuals[-1])
    assert (selection.trace_errors.diff() <= 1e-15).all()
    assert selection.rank == m or np.abs(residual).max() < 1e-10


def test_abalone_matches_the_paper(abalone):
    kernel = kernels.Gaussian(1.40427)
    error = approximation_error(select_landmarks(abalone, 450, kernel), abalone)
    assert error == pytest.approx(1.23e-6, rel=0.005)
    single = select_landmarks(abalone.float(), 900, kernel)
    assert approximation_error(single, abalone) < 2e-4
    diffusion = select_landmarks(abalone, 450, kernels.Diffusion(kernel))
    assert approximation_error(diffusion, abalone) == pytest.approx(1.62e-6, rel=0.005)


@pytest.mark.parametrize("pattern", ["random", "tied", "misleading"])
def test_the_top_of_many_rows_is_exact_whatever_a_sample_suggests(pattern, device):
    n = 40_000
    keys = np.random.default_rng(0).random(n, np.float32)
    if pattern == "tied":
        keys = keys.round(2)
    elif pattern == "misleading":  # the sample holds all the large values
        keys[::4] += 1
    order = np.argsort(-keys, kind="stable")
    for count in (1, 256, 4000, n - 1):
        best, cut = top(torch.from_numpy(keys).to(device), torch.arange(n).to(device), count)
        assert best.tolist() == sorted(order[:count])
        assert cut.read() == (keys[order[count]], -order[count])


def test_a_gpu_is_seldom_read():
    x = normal(20_000, 32, dtype=torch.float32)
    with simulated("cuda") as gpu:
        selection = select_landmarks(x.to(gpu.device), 1000)
        assert gpu.reads.total() <= 70, gpu.reads
    assert selection.rank == 1000
