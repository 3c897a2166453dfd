"""The rules beyond oASIS."""

import itertools
from collections import Counter

import numpy as np
import oracles
import pytest
import torch
from oracles import close, gaussian, gram, normal
from scipy.stats import chisquare
from sklearn.linear_model import Ridge

from torch_oasis import NystromFeatures, approximation_error, kernels, select_landmarks

METHODS = ["oasis", "uniform", "rpcholesky", "trace", "supervised", "leverage", "farahat", "kmeans"]


def select(x, m, *arguments, **options):
    return select_landmarks(x, m, *arguments, targets=x[:, 0].sin(), **options)


@pytest.mark.usefixtures("any_default_device")
@pytest.mark.parametrize("method", METHODS)
class TestEveryRule:
    def test_result_is_the_nystrom_approximation_and_is_seeded(self, method):
        x = normal(600, 5)
        selection = select(x, 70, method=method, seed=3)
        assert (selection.rank, selection.stop_reason) == (70, "num_landmarks")
        assert (selection.indices is None) == (method == "kmeans")
        columns = gaussian(x, selection.landmarks)
        inner = gaussian(selection.landmarks, bandwidth=selection.kernel.bandwidth)
        approximation = columns @ np.linalg.solve(inner, columns.T)
        close(gram(selection.features(x)), approximation, 1e-8)
        close(selection.max_residuals[-1], 1 - np.diag(approximation).min(), 1e-8)
        assert torch.equal(select(x, 70, method=method, seed=3).landmarks, selection.landmarks)
        differs = not torch.equal(
            select(x, 70, method=method, seed=4).landmarks, selection.landmarks
        )
        assert differs == (method not in ("oasis", "farahat"))

    @pytest.mark.parametrize("copies", [20, 120])
    def test_duplicates_and_rank_deficiency(self, method, copies):
        x = normal(5, 3).repeat(copies, 1)
        for kernel, rank in (("gaussian", 5), ("linear", 3)):
            selection = select(x, 10, kernel, method=method)
            assert (selection.rank, selection.stop_reason) == (rank, "exhausted")
            assert approximation_error(selection, x) < 1e-10
        assert select(x[:1], 10, method=method).rank == 1

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_stays_stable_down_to_round_off(self, method, dtype):
        x = normal(500, 2, dtype=dtype)
        selection = select(x, 400, method=method)
        assert selection.stop_reason == "exhausted"
        excess = selection.features(x).square().sum(1).max() - 1
        assert excess < torch.finfo(dtype).eps ** 0.5


@pytest.mark.parametrize("method", ["uniform", "rpcholesky", "trace", "supervised", "kmeans"])
def test_same_landmarks_without_the_factor(method):
    x = normal(3000, 5)
    lean = select(x, 60, method=method, memory_limit=600_000)
    close(lean.landmarks, select(x, 60, method=method).landmarks)


def test_rpcholesky_has_the_sequential_distribution():
    x = normal(4, 3) * torch.tensor([1.0, 2.0, 0.7, 1.5])[:, None]
    matrix, trials = (x @ x.T).numpy(), 1500
    seen = Counter(
        tuple(select_landmarks(x, 2, "linear", method="rpcholesky", seed=s).indices.tolist())
        for s in range(trials)
    )
    pairs, expected = list(itertools.permutations(range(4), 2)), []
    for i, j in pairs:
        first, second = oracles.replay(matrix, [i])
        expected.append(trials * first[i] / first.sum() * second[j] / second.sum())
    assert chisquare([seen[pair] for pair in pairs], expected).pvalue > 0.01


def test_uniform_ignores_the_kernel():
    x = normal(8, 20) * torch.arange(1, 9)[:, None]
    draws = [select_landmarks(x, 3, "linear", method="uniform", seed=s).indices for s in range(300)]
    assert chisquare(torch.cat(draws).bincount().numpy()).pvalue > 0.01


def test_leverage_follows_the_top_eigenvector():
    x = normal(5, 4)
    scores = np.linalg.eigh((x @ x.T).numpy())[1][:, -1] ** 2
    draws = [
        select_landmarks(x, 1, "linear", method="leverage", seed=s).indices for s in range(400)
    ]
    assert chisquare(torch.cat(draws).bincount(minlength=5).numpy(), 400 * scores).pvalue > 0.01


@pytest.mark.parametrize(("method", "n"), [("trace", 300), ("farahat", 600)])
def test_with_every_row_a_candidate_the_pivots_are_farahats(method, n):
    x = normal(n, 4)
    assert select_landmarks(x, 150, method=method).indices.tolist() == oracles.farahat(
        gaussian(x), 150
    )


def test_sampled_trace_comes_close_to_farahat():
    x = normal(1200, 4)
    trace, exact, uniform = (
        float(select_landmarks(x, 100, method=each).trace_errors[-1])
        for each in ("trace", "farahat", "uniform")
    )
    assert trace < 1.1 * exact < uniform


@pytest.mark.parametrize("method", ["leverage", "farahat"])
def test_whole_matrix_methods_refuse_large_data(method):
    with pytest.raises(MemoryError, match='400,000 × 400,000.*method="trace"'):
        select_landmarks(np.zeros((400_000, 1)), 10, method=method)


def test_kmeans_finds_the_centres():
    x, labels = oracles.blobs(900, classes=6, spread=0.05)
    centres = torch.stack([x[labels == c].mean(0) for c in range(6)])
    for data in (x, x.to_sparse()):
        landmarks = select_landmarks(data, 6, method="kmeans").landmarks
        assert torch.cdist(centres, landmarks).amin(1).max() < 1e-6
    assert (NystromFeatures(4, 6, method="kmeans").fit(x).indices == -1).all()


@pytest.mark.parametrize("kind", ["values", "labels"])
def test_supervised_landmarks_predict_better(kind):
    x = normal(4000, 6)
    y = (2 * x[:, 0]).sin() * x[:, 1]
    y = y if kind == "values" else (y > 0).long()

    def loss(method):
        selection = select_landmarks(
            x[:2500], 60, kernels.Gaussian(2.0), method=method, targets=y[:2500]
        )
        features = selection.features(x).numpy()
        ridge = Ridge(1e-3).fit(features[:2500], y[:2500].numpy())
        return 1 - ridge.score(features[2500:], y[2500:].numpy())

    assert loss("supervised") < 0.95 * min(loss("uniform"), loss("oasis"))


def test_supervised_targets():
    x, y = oracles.blobs(500)
    loader = torch.utils.data.DataLoader(list(zip(x, y, strict=True)), batch_size=64)
    expected = select_landmarks(x, 20, method="supervised", targets=y.numpy() * 7 - 3)
    assert torch.equal(select_landmarks(loader, 20, method="supervised").indices, expected.indices)
    tokens = NystromFeatures(4, 20, method="supervised").fit(x.view(50, 10, 4), y.view(50, 10))
    assert torch.equal(tokens.indices, expected.indices)
    assert select_landmarks(x, 20, method="supervised", targets=0 * y).rank == 20
    for targets, message in (
        (None, "needs targets"),
        (y[1:], "500 rows"),
        (y / 0, "NaN or inf at row 0"),
    ):
        with pytest.raises(ValueError, match=message):
            select_landmarks(x, 20, method="supervised", targets=targets)
