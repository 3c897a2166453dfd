"""On untidy rows the ridge models predict well, and their scores and error bars stay true."""

import numpy as np
import oracles
import pytest
import scipy.sparse
import torch
from oracles import close, gaussian
from sklearn.metrics import r2_score

from torch_oasis import KernelRidge, KernelRidgeClassifier, NystromFeatures, kernels
from torch_oasis._models.ridge import exact, iterative
from torch_oasis.sklearn import KernelRidgeClassifierCV, KernelRidgeCV


def rows(noise=0.3, n=1200, train=200, seed=0):
    """Training rows and targets, and test rows and targets."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 3))
    y = np.sin(2 * x[:, 0]) + x[:, 1] + noise * random.normal(size=n)
    return x[:train], y[:train], x[train:], y[train:]


def subjects(count=60):
    """Five nearly equal rows of each subject, their labels, and other subjects' rows."""
    x, y, new, truth = rows(0.7, 1000 + count, count)
    random = np.random.default_rng(1)
    x = x.repeat(5, 0) + 0.01 * random.normal(size=(5 * count, 3))
    y = y.repeat(5) + 0.05 * random.normal(size=5 * count)
    return x, y, np.arange(count).repeat(5), new, truth


def assert_honest(model, new, truth, least):
    mean, deviation = map(np.asarray, model.predict(new, return_std=True))
    claimed = model.best_score_ if hasattr(model, "best_score_") else model.validation_score
    assert r2_score(truth, mean) > least
    assert abs(claimed - r2_score(truth, mean)) < 0.13
    assert 0.88 < np.mean(abs(truth - mean) < 1.96 * deviation) < 0.99


@pytest.fixture(params=["landmarks", "direct", "iterative"])
def solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(exact, "DIRECT_ROWS", 150)
        monkeypatch.setattr(iterative, "BLOCK", 96)
    return {"exact": request.param != "landmarks"}


@pytest.mark.parametrize("seed", range(2))
def test_repeats_order_and_units_change_nothing(seed):
    x, y, new, truth = rows(0.7, seed=seed)
    random = np.random.default_rng(seed)
    order = random.permutation(400) % 200
    units = 10.0 ** random.integers(-15, 15, 3)
    offsets = 1000 * units * random.normal(size=3)
    plain = KernelRidgeCV().fit(x, y)
    changed = KernelRidgeCV().fit(x[order] * units + offsets, 1e-9 * y[order] + 1e-6)
    close(1e9 * (changed.predict(new * units + offsets) - 1e-6), plain.predict(new), 1e-3)
    close(changed.best_score_, plain.best_score_, 1e-4)
    assert_honest(plain, new, truth, 0.6)

    plain = KernelRidgeClassifierCV().fit(x, y > 1)
    changed = KernelRidgeClassifierCV().fit(x[order] * units + offsets, y[order] > 1)
    close(changed.predict_proba(new * units + offsets), plain.predict_proba(new), 1e-3)
    close(changed.best_score_, plain.best_score_, 1e-4)


def test_weights_and_repeats_agree_and_are_honest():
    x, y, new, truth = rows(0.7)
    counts = np.arange(200) % 3 + 1
    weighted = KernelRidgeCV().fit(x, y, counts)
    repeated = KernelRidgeCV().fit(x.repeat(counts, 0), y.repeat(counts))
    close(weighted.predict(new), repeated.predict(new), 1e-6)
    assert_honest(weighted, new, truth, 0.6)
    assert_honest(KernelRidgeCV().fit(x, y, np.minimum(np.arange(200) + 1, 2)), new, truth, 0.6)


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_matrix])
def test_a_list_of_penalties_is_not_fooled_by_copies(solver, form):
    x, y, new, truth = rows(0.7)
    model = KernelRidge(NystromFeatures(3, 150), [1e-6, 1e-4, 1e-2, 1], **solver)
    model.fit(form(np.vstack([x, x])), np.tile(y, 2))
    assert model.chosen_alpha == 1
    assert r2_score(truth, model.predict(new).numpy()) > 0.6
    assert model.validation_score < 0.85


def test_rows_that_coincide_by_chance_are_not_copies():
    random = np.random.default_rng(0)
    x = random.integers(0, 3, (600, 2)).astype(float)
    labels = random.random(600) < np.where(x[:, 0] == x[:, 1], 0.85, 0.15)
    assert abs(KernelRidgeClassifierCV().fit(x, labels).best_score_ - 0.85) < 0.04
    levels = np.eye(20)[np.arange(200) % 20]
    values = levels @ random.normal(size=20)
    lookup = KernelRidgeCV().fit(levels, values)
    assert min(lookup.best_score_, lookup.score(levels, values)) > 0.99


def test_an_oversampled_class_is_still_found():
    random = np.random.default_rng(0)
    x = random.normal(size=(3300, 3))
    y = x[:, 0] + 0.6 * random.normal(size=3300) > 1.3
    train = np.concatenate([np.arange(300), y[:300].nonzero()[0].repeat(5)])
    model = KernelRidgeClassifierCV().fit(x[train], y[train])
    assert model.best_score_ < 0.92
    assert model.predict(x[300:])[y[300:]].mean() > 0.65


def test_groups_are_left_out_whole():
    x, y, groups, new, truth = subjects()
    names = [f"subject {each}" for each in groups]
    assert_honest(KernelRidgeCV().fit(x, y, groups=names), new, truth, 0.55)
    assert KernelRidgeClassifierCV().fit(x, y > 0, groups=groups / 2).best_score_ < 0.92


def test_groups_choose_the_penalty_of_every_solver(solver):
    x, y, groups, new, truth = subjects(160)  # the iterative solver holds out an eighth of them
    layer = NystromFeatures(3, 200)
    model = KernelRidge(layer, [1e-4, 1], **solver).fit(x, y, groups=groups)
    assert model.chosen_alpha == 1
    assert model.validation_score < 0.85
    assert r2_score(truth, model.predict(new).numpy()) > 0.5


@pytest.mark.parametrize("is_exact", [False, True])
def test_the_score_with_groups_equals_that_of_refitting(is_exact):
    x, y, *_ = rows(train=60)
    groups = np.random.default_rng(0).integers(0, 5, 60)
    weights = np.random.default_rng(1).uniform(0.5, 2, 60)
    layer = NystromFeatures(3, 60, kernels.Gaussian(1.0))
    model = KernelRidge(layer, 0.1, exact=is_exact).fit(x, y, sample_weight=weights, groups=groups)
    matrix = gaussian(x, x, 1.0) + 1e6  # a constant that large is an intercept without a penalty
    predictions = np.empty(60)
    for inside in groups == np.arange(5)[:, None]:
        system = matrix[~inside][:, ~inside] + np.diag(0.1 / weights[~inside])
        predictions[inside] = matrix[inside][:, ~inside] @ np.linalg.solve(system, y[~inside])
    close(model.validation_score, r2_score(y, predictions, sample_weight=weights), 1e-5)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0] * 200, "one group"),
        ([0, 1], "groups has shape"),
        (["a", None] * 100, "groups has a gap"),
        ([1.0, np.nan] * 100, "groups has a gap"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        KernelRidge(NystromFeatures(3, 5)).fit(*rows()[:2], groups=groups)


@pytest.mark.parametrize("is_exact", [False, True])
def test_copies_and_groups_span_ranks(ranks, is_exact):
    x, y, groups, new, _ = subjects()
    order = np.random.default_rng(0).permutation(450) % 300
    names = np.array([f"subject {each}" for each in groups])

    def fit(part, group=None):
        model = KernelRidge(NystromFeatures(3, 30), [1e-4, 1], exact=is_exact)
        copies = model.fit(x[part], y[part], group=group).validation_score.clone()
        model.fit(x[part], y[part], groups=names[part], group=group)
        return copies, model.validation_score, *model.predict(new, return_std=True)

    parts = [order[:200], order[:0], order[200:]]
    expected = fit(order)
    for outputs in ranks.run(3, lambda rank, group: fit(parts[rank], group)):
        for got, wanted in zip(outputs, expected, strict=True):
            close(got, wanted, 1e-6)


@pytest.mark.parametrize("fault", ["nanoseconds", "round-off", "wild cell"])
def test_one_bad_column_costs_little(fault):
    x, y, new, truth = rows()
    random = np.random.default_rng(1)
    if fault == "nanoseconds":
        x, new = (np.c_[each, 1.7e18 + 3e16 * random.random(len(each))] for each in (x, new))
    elif fault == "round-off":
        x = np.c_[x, random.choice([1000.1, np.nextafter(1000.1, 2000)], 200)]
        new = np.c_[new, np.full(1000, 1000.2)]
    else:
        x[0, :2] = 99999, -99999
    assert KernelRidgeCV().fit(x, y).score(new, truth) > 0.9


def test_a_target_is_constant_by_its_own_size():
    x, y, new, truth = rows()
    flicker = np.resize([0.1 + 0.2, 0.3], 200)
    assert KernelRidgeCV().fit(x, flicker).best_score_ == 1
    both = KernelRidgeCV().fit(x, np.c_[flicker, 1e9 + 1e-4 * y])
    assert both.best_score_ > 0.95
    assert r2_score(1e9 + 1e-4 * truth, both.predict(new)[:, 1]) > 0.9


def test_no_targets_unit_changes_the_fit_of_another(solver):
    x, y, new, _ = rows()
    noise = np.random.default_rng(1).normal(size=200)
    model = KernelRidge(NystromFeatures(3, 100), [1e-3, 0.1, 10, 1000], **solver)
    small, large = (model.fit(x, np.c_[y, k * noise]).predict(new)[:, 0] for k in (1, 1000))
    close(large, small, 1e-5)


def test_a_wild_target_is_named_and_the_estimator_tames_it():
    x, y, new, truth = rows()
    y[7] = 300
    with pytest.warns(UserWarning, match="target at row 7, 300, lies far outside"):
        assert KernelRidgeCV().fit(x, y).score(new, truth) > 0.87
    with pytest.warns(UserWarning, match="target at row 7, 300, lies far outside"):
        KernelRidge(NystromFeatures(3, 50)).fit(x, y)


@pytest.mark.filterwarnings("error")
def test_large_targets_that_are_real_are_left_alone():
    x, y, *_ = rows(train=400)
    rare = np.arange(400) < 4
    x = np.c_[x, rare]
    assert KernelRidgeCV().fit(x, y + 100 * rare).predict(x[:4]).min() > 90
    KernelRidge(NystromFeatures(4, 20)).fit(x, (1.5 * oracles.normal(400)).exp())


def test_the_sample_holds_every_class():
    random = np.random.default_rng(0)
    x = random.normal(size=(1400, 2))
    y = (x[:, 0] + random.normal(size=1400) > 0).astype(int)
    y[[6, 9, 12, 34, 38]] = 2
    x[y == 2, 1] = 4
    new = np.c_[random.normal(size=300), np.full(300, 4)]
    assert np.mean(KernelRidgeClassifierCV().fit(x, y).predict(new) == 2) > 0.75


def test_the_sample_follows_the_weights():
    random = np.random.default_rng(0)
    x, new = random.normal(size=(2, 1400, 2))
    heavy = np.arange(1400) % 23 == 0
    y = np.where(heavy, np.sin(3 * x[:, 1]), x[:, 0] + random.normal(size=1400))
    model = KernelRidgeCV().fit(x, y, np.where(heavy, 1, 1e-6))
    assert model.score(new, np.sin(3 * new[:, 1])) > 0.9


@pytest.mark.parametrize("class_weight", [None, {0: 1, 1: 2, 2: 1}])
def test_each_class_has_its_own_level(class_weight):
    x, new = np.random.default_rng(0).normal(size=(2, 400, 3))
    y = np.repeat([0, 1, 2], [320, 68, 12])
    weights = np.array([320, 68, 12]) * [(class_weight or {}).get(label, 1) for label in range(3)]
    expected = weights / weights.sum()  # the labels are unrelated to the rows
    for model in (
        KernelRidgeClassifierCV(class_weight=class_weight),
        KernelRidgeClassifier(NystromFeatures(3, 30), 1.0, class_weight=class_weight),
    ):
        chances = torch.as_tensor(model.fit(x, y).predict_proba(new))
        assert np.abs(chances.mean(0).numpy() - expected).max() < 0.015
        assert chances.argmax(1).tolist() == model.predict(new).tolist()


@pytest.mark.parametrize(("n", "d"), [(60, 30), (300, 20)])
def test_noise_earns_no_score(n, d):
    random = np.random.default_rng(0)
    assert KernelRidgeCV().fit(random.normal(size=(n, d)), random.normal(size=n)).best_score_ < 0.1
