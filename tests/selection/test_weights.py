"""With weights, oASIS takes the row with the largest weight × residual."""

import numpy as np
import oracles
import pytest
import torch
from oracles import close, gaussian, normal
from torch.utils.data import DataLoader

from torch_oasis import kernels, select_landmarks
from torch_oasis._native.core import VARIABLE

X = normal(3000, 3)
KERNEL = kernels.Gaussian(0.8)
OTHER_RULES = ["uniform", "rpcholesky", "trace", "supervised", "leverage", "farahat", "kmeans"]
WEIGHTS = normal(3000, seed=1).exp() * (torch.arange(3000) % 3 > 0)


def dense_loop(matrix, weights, count):
    """One column a pivot, on the whole matrix."""
    residual, factor, chosen = np.diag(matrix).copy(), np.zeros((len(matrix), 0)), []
    for _ in range(count):
        best = int((np.asarray(weights) * residual.clip(0)).argmax())
        column = (matrix[best] - factor @ factor[best]) / np.sqrt(residual[best])
        factor = np.column_stack([factor, column])
        residual -= column**2
        residual[best] = 0
        chosen.append(best)
    return chosen


@pytest.fixture(scope="module")
def expected():
    return dense_loop(gaussian(X, bandwidth=0.8), WEIGHTS, 90)


@pytest.fixture(params=["", "off"], ids=["core", "torch"])
def _both_paths(request, monkeypatch):
    monkeypatch.setenv(VARIABLE, request.param)


@pytest.mark.usefixtures("_both_paths")
class TestOnBothPaths:
    @pytest.mark.parametrize("memory_limit", [None, 700_000])
    def test_the_picks_are_a_dense_loops(self, expected, memory_limit):
        selection = select_landmarks(X, 90, KERNEL, weights=WEIGHTS, memory_limit=memory_limit)
        assert selection.indices.tolist() == expected

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    @pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
    def test_weights_may_span_any_range(self, dtype, unit):
        x, weights = normal(300, 40), unit * (10 * normal(300, seed=2)).exp()
        selection = select_landmarks(x.to(dtype), 30, "linear", weights=weights)
        assert selection.indices.tolist() == dense_loop((x @ x.T).numpy(), weights, 30)

    def test_errors_and_tolerances_are_unweighted(self):
        x, weights = X[:400], WEIGHTS[:400] + 0.1
        selection = select_landmarks(x, 400, KERNEL, weights=weights, tol=0.2)
        residuals = oracles.replay(gaussian(x, bandwidth=0.8), selection.indices)[1:]
        close(selection.max_residuals, residuals.max(1))
        close(selection.trace_errors, residuals.mean(1))
        assert selection.stop_reason == "tol"
        assert selection.max_residuals[-1] <= 0.2 < selection.max_residuals[-2]

    def test_ties_go_to_the_lowest_index(self):
        x = torch.diag(torch.tensor([1.0, 3.0, 1.0, 3.0]).double().sqrt()).repeat(2, 1)
        selection = select_landmarks(x, 4, "linear", weights=[3, 1] * 4)
        assert selection.indices.tolist() == [0, 1, 2, 3]

    def test_rows_of_weight_0_are_never_taken(self):
        weights = torch.arange(3000) % 500 == 7
        for start in (None, 4):
            selection = select_landmarks(X, 20, KERNEL, weights=weights, start=start)
            assert sorted(selection.indices.tolist()) == [*range(7, 3000, 500)]
            assert selection.stop_reason == "exhausted"


def test_a_selection_resumes(expected):
    selection = select_landmarks(X, 90, KERNEL, weights=WEIGHTS, start=expected[:37])
    assert selection.indices.tolist() == expected


def test_equal_weights_change_nothing():
    x, kernel = oracles.lattice(20), kernels.Gaussian(1.3)
    weighted = select_landmarks(x, 60, kernel, weights=np.full(400, 0.3))
    assert torch.equal(weighted.indices, select_landmarks(x, 60, kernel).indices)


def test_any_source_of_rows(expected):
    for data in (DataLoader(X, batch_size=700), X.to_sparse()):
        selection = select_landmarks(data, 40, KERNEL, weights=WEIGHTS.numpy())
        assert selection.indices.tolist() == expected[:40]


def test_on_an_accelerator(expected, device):
    selection = select_landmarks(X.float().to(device), 30, KERNEL, weights=WEIGHTS)
    assert selection.indices.tolist() == expected[:30]


@pytest.mark.parametrize("cuts", [[700], [0, 2000]])
def test_across_ranks(ranks, expected, cuts):
    shards = list(zip(X.tensor_split(cuts), WEIGHTS.tensor_split(cuts), strict=True))

    def body(rank, group):
        x, weights = shards[rank]
        return [
            select_landmarks(x, 90, KERNEL, weights=weights, group=group, memory_limit=limit)
            for limit in (None, 700_000)
        ]

    alone = select_landmarks(X, 90, KERNEL, weights=WEIGHTS)
    for selections in ranks.run(len(shards), body):
        for selection in selections:
            assert selection.indices.tolist() == expected
            close(selection.max_residuals, alone.max_residuals)


@pytest.mark.parametrize(
    ("weights", "method", "message"),
    [
        ([1, -1, 1], "oasis", "^weights is negative at row 1"),
        ([1, 1, np.nan], "oasis", "^weights has NaN or inf at row 2"),
        ([1, 1], "oasis", r"^weights has shape \(2,\), but the data has 3 rows"),
        (np.ones((3, 2)), "oasis", r"^weights has shape \(3, 2\)"),
        ([0, 0, 0], "oasis", "^weights is zero for every row"),
        *(([1, 2, 3], each, f'method="{each}" takes no weights') for each in OTHER_RULES),
    ],
)
def test_bad_weights_are_refused(weights, method, message):
    with pytest.raises(ValueError, match=message):
        select_landmarks(X[:3], 2, weights=weights, method=method)
