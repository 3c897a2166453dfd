"""The search for settings, and the estimators that offer it to scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from oracles import close, normal
from sklearn.datasets import load_digits
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_oasis._models.ridge import budget, read_ridge, tuning
from torch_oasis._models.ridge.search import search
from torch_oasis._runtime.module import write_model
from torch_oasis.sklearn import KernelRidgeClassifierCV, KernelRidgeCV


def small_batches(patch):
    patch.setattr(tuning, "_BATCH_ROWS", 150)
    patch.setattr(tuning, "_COMPARED_ROWS", 250)


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    small_batches(monkeypatch)


def ripple(n, seed=0):
    """Two columns matter, at scales far from those of the two that do not."""
    x = normal(n, 4, seed=seed)
    y = (2 * x[:, 0] + x[:, 1]).sin() + 0.05 * normal(n, seed=seed + 50)
    return (x * x.new_tensor([0.01, 1, 1000, 5])).numpy(), y.numpy()


@parametrize_with_checks([KernelRidgeCV(), KernelRidgeClassifierCV()])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setattr(tuning, "_STEPS", 4)  # they fit some hundreds of times
    monkeypatch.setattr(tuning, "_MORE_STEPS", 2)
    check(estimator)


def test_scales_and_irrelevant_columns_are_found():
    (x, y), (new, truth) = ripple(500), ripple(500, seed=1)
    model = KernelRidgeCV().fit(x, y)
    assert model.exact_ and model.score(new, truth) > 0.95
    assert abs(model.best_score_ - model.score(new, truth)) < 0.03
    reach = model.bandwidth_ / x.std(0)
    assert reach[0] < reach[1] < min(reach[2:])
    assert model.kernel_ in set(pd.DataFrame(model.cv_results_).kernel)
    mean, deviation = model.predict(new, return_std=True)
    assert 0.9 < np.mean(abs(truth - mean) < 1.96 * deviation) < 0.99


def test_string_labels_tables_and_sparse_rows():
    x, digits = load_digits(return_X_y=True)
    y = np.array(list("abcdefghij"))[digits]
    frame = pd.DataFrame(x).add_prefix("pixel")
    peer = SVC().fit(x[:500], y[:500]).score(x[500:], y[500:])
    for rows in (frame, scipy.sparse.csr_matrix(x)):
        model = KernelRidgeClassifierCV(class_weight={"a": 2}).fit(rows[:500], y[:500])
        model = pickle.loads(pickle.dumps(model))
        assert model.score(rows[500:], y[500:]) > peer - 0.01
        chances = model.predict_proba(rows[500:])
        assert (model.classes_[chances.argmax(1)] == model.predict(rows[500:])).all()


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    x, y = ripple(60)
    model = KernelRidgeClassifierCV().fit(x, y > 0)
    before = model.predict(x)
    with pytest.raises(ValueError, match="class_weight names .'yes'."):
        model.set_params(class_weight={"yes": 2}).fit(x[:, :2], y > 0)
    with pytest.raises(ValueError, match="time_budget"):
        model.set_params(class_weight=None, time_budget=-1).fit(x[:, :2], y > 0)
    assert (model.predict(x) == before).all()


def test_size_time_and_memory_decide_between_solvers(monkeypatch):
    (x, y), (new, truth) = ripple(1000), ripple(500, seed=1)
    assert KernelRidgeCV(time_budget=1e6).fit(x, y).exact_
    hurried = KernelRidgeCV(time_budget=1e-6).fit(x, y)
    assert not hurried.exact_ and len(hurried.cv_results_["loss"]) < 10
    cramped = KernelRidgeCV(memory_limit=10**7).fit(x, y)
    monkeypatch.setattr(budget, "_EXACT_UP_TO", 999)
    monkeypatch.setattr(budget, "LANDMARKS", 200)
    for model in (cramped, KernelRidgeCV().fit(x, y)):
        assert not model.exact_ and model.score(new, truth) > 0.95


@pytest.mark.parametrize("exact_up_to", [0, 1000])
def test_three_ranks_choose_as_one_does(ranks, exact_up_to):
    x, y = ripple(200)
    shards = [slice(0, 70), slice(70, 70), slice(70, None)]

    def run(rows, group=None):
        with pytest.MonkeyPatch.context() as patch:
            small_batches(patch)
            patch.setattr(budget, "_EXACT_UP_TO", exact_up_to)
            patch.setattr(budget, "LANDMARKS", 40)
            found = search(x[rows], y[rows] > 0, classify=True, group=group)
        return found.kernel, found.alpha, found.model.predict_proba(x)

    expected = run(slice(None))
    for *settings, chances in ranks.run(3, lambda rank, group: run(shards[rank], group)):
        assert tuple(settings) == expected[:2]
        close(chances, expected[2], 1e-6)


@pytest.mark.parametrize("classify", [False, True])
def test_what_is_found_can_be_stored_with_more(tmp_path, classify):
    x, y = ripple(80)
    batches = zip(torch.tensor(x).split(32), torch.tensor(y).round().split(32), strict=True)
    found = search(batches, classify=classify)
    write_model(found.model, tmp_path / "model.pt", target="y")
    model, content = read_ridge(tmp_path / "model.pt")
    assert type(model) is type(found.model) and content["target"] == "y"
    assert torch.equal(model.predict(x), found.model.predict(x))
