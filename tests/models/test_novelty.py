import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from accelerator import simulated
from oracles import array, blobs, close, normal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader

from torch_oasis import NoveltyScore

X, FRESH = blobs(4000, classes=5, d=6)[0].float().split(2000)


@pytest.fixture(scope="module")
def fitted():
    return NoveltyScore(6, 32).fit(X)


@pytest.fixture
def novelty(fitted):
    return copy.deepcopy(fitted)


def alarms(scores):
    return float((scores > 1).float().mean())


def test_the_score_is_the_distance_to_the_nearest_landmark(novelty):
    h = array(FRESH).astype(float)
    length = np.linalg.norm(h, axis=1, keepdims=True)
    z = np.hstack([h / length, np.log(length) / 2]) - array(novelty.centre)
    shrink = np.eye(7) - array(novelty.axes) @ array(novelty.axes).T
    expected = cdist(z @ shrink, array(novelty.landmarks)).min(1) / float(novelty.threshold)
    close(novelty.score(FRESH), expected, 1e-4)


def test_directions_in_which_familiar_rows_vary_count_for_less():
    noise = normal(1000, 30, dtype=torch.float32) / 100
    noise[:, 1:9] *= 10
    novelty = NoveltyScore(30, 16).fit(noise + torch.eye(30)[0])
    usual, unusual = novelty(torch.eye(30)[0] + torch.eye(30)[[1, 20]])
    assert unusual > 1.2 * usual


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: 1e-25 * x,
        lambda x: 1e25 * x,
        lambda x: x + 1000,
        lambda x: x[:, :1],
        lambda x: x[:, :2],
        lambda x: x.repeat(1, 20) + torch.randn(len(x), 120),
    ],
)
def test_one_familiar_row_in_twenty_exceeds_one(change):
    rows, fresh = change(X), change(FRESH)
    novelty = NoveltyScore(rows.shape[1], 256).fit(rows)
    assert 0.025 < alarms(novelty(fresh)) < 0.08
    assert alarms(novelty(20 * fresh)) > 0.8


def test_copies_of_a_row_do_not_lower_the_threshold():
    rows = X[:600].repeat(5, 1)
    assert 0.02 < alarms(NoveltyScore(6).fit(rows)(FRESH)) < 0.1


def test_a_row_that_is_frequent_is_familiar_and_spoils_nothing(novelty):
    with_zeros = NoveltyScore(6, 32).fit(torch.cat([X, torch.zeros(500, 6)]))
    assert with_zeros(torch.zeros(6)) < 1 < novelty(torch.zeros(6)) < torch.inf
    assert 0.025 < alarms(with_zeros(FRESH)) < 0.08


def test_a_left_out_digit_is_spotted_as_by_the_nearest_of_all_rows():
    x, y = load_digits(return_X_y=True)
    known, test, is_new = x[:1200][y[:1200] < 7], x[1200:], y[1200:] >= 7
    nearest = roc_auc_score(is_new, cdist(test, known, "cosine").min(1))
    assert roc_auc_score(is_new, NoveltyScore(64).fit(known)(test)) > nearest - 0.02


@pytest.mark.parametrize(
    ("rows", "rank"), [(X[:1], 1), (X[:2], 1), (X[:1].expand(9, 6), 1), (0 * X, 1), (X[:50], 20)]
)
def test_few_or_equal_rows(rows, rank):
    novelty = NoveltyScore(6).fit(rows.abs())
    assert novelty.rank == rank
    assert alarms(novelty(rows.abs())) == 0 or rank > 1
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        scores = novelty(torch.cat([FRESH[:9], torch.zeros(1, 6)]).to(dtype))
        assert scores.dtype == dtype
        assert scores.isfinite().all()


def test_half_precision_and_autocast(novelty):
    rows = FRESH.bfloat16()
    expected = novelty(rows.float())
    with torch.autocast("cpu"):
        assert torch.equal(novelty(rows.float()), expected)
        assert torch.equal(NoveltyScore(6, 32).fit(X).landmarks, novelty.landmarks)
    assert torch.equal(novelty.bfloat16()(rows), expected.bfloat16())
    assert 0.025 < alarms(NoveltyScore(6, 32).half().fit(X.half())(FRESH.half())) < 0.08


def test_any_source_and_shape(novelty):
    expected = novelty(X)
    for rows in (X.numpy(), X.to_sparse(), DataLoader(X, 500), X.view(4, 500, 6)):
        close(NoveltyScore(6, 32).fit(rows)(rows).flatten(), expected, 1e-5)
    shapes = [novelty(rows).shape for rows in (X[0], X[:0], X.view(4, 500, 6))]
    assert shapes == [(), (0,), (4, 500)]
    frame = pd.DataFrame(X.numpy(), columns=list("abcdef"))
    close(novelty.fit(frame)(frame[list("fedcba")]), expected, 1e-5)


def test_it_has_no_gradient_and_draws_no_random_number():
    state = torch.get_rng_state()
    rows = X.clone().requires_grad_()
    novelty = NoveltyScore(6, 32).fit(rows)
    assert not novelty(rows).requires_grad
    assert not list(novelty.parameters())
    assert torch.equal(torch.get_rng_state(), state)


def test_bad_input_leaves_the_old_state(novelty, fitted):
    for rows, message in ((X.log(), "NaN"), (X[:0], "empty"), (X[:, :5], "6 are expected")):
        with pytest.raises(ValueError, match=message):
            novelty.fit(rows)
    assert torch.equal(novelty(X), fitted(X))
    assert novelty(torch.full((6,), torch.nan)).isnan()
    novelty.reset_parameters()
    with pytest.raises(RuntimeError, match="not fitted.*refresh_landmarks"):
        novelty(X)


def test_saving(novelty):
    novelty.save("novelty.pt")
    fresh = NoveltyScore(6, 32, device="meta").to_empty(device="cpu")
    assert not fresh.is_fitted
    fresh.load_state_dict(novelty.state_dict())
    for other in (NoveltyScore.load("novelty.pt"), pickle.loads(pickle.dumps(novelty)), fresh):
        assert torch.equal(other(FRESH), novelty(FRESH))


@pytest.mark.filterwarnings("ignore")  # the exporters' own
def test_export_tracing_and_vmap(novelty):
    import onnxruntime

    rows = torch.cat([FRESH[:50], 9 * FRESH[:50], torch.zeros(1, 6)])
    expected = novelty.eval()(rows)
    shapes = ({0: torch.export.Dim("n")},)
    program = torch.export.export(novelty, (X[:7],), dynamic_shapes=shapes)
    compiled = torch.compile(novelty, backend="eager", fullgraph=True)
    for form in (program.module(), torch.jit.trace(novelty, X[:7]), torch.vmap(novelty), compiled):
        close(form(rows), expected, 1e-3)
    torch.onnx.export(novelty, (X[:7],), "novelty.onnx", dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession("novelty.onnx")
    close(session.run(None, {"h": rows.numpy()})[0], expected, 1e-3)


def test_on_a_device(device, novelty):
    moved = NoveltyScore(6, 32, device=device)
    assert moved(X[:1].to(device)).isnan().cpu()
    close(moved.fit(X.to(device))(FRESH.to(device)), novelty(FRESH), 1e-3)


def test_scoring_reads_nothing_from_a_gpu(novelty):
    with simulated("cuda") as gpu:
        novelty.to(gpu.device)
        rows = X.to(gpu.device)
        gpu.reset()
        novelty(rows)
        assert not gpu.reads


def test_ranks_with_uneven_rows_get_the_same_score(ranks, novelty):
    def body(rank, group):
        return NoveltyScore(6, 32).fit(X.tensor_split([0, 300])[rank], group=group)(FRESH)

    for scores in ranks.run(3, body):
        close(scores, novelty(FRESH), 1e-5)
