"""Ridge on landmarks and on the whole kernel, against dense solves and scikit-learn."""

import pickle
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.sparse
import torch
from oracles import array, close, gaussian, normal
from sklearn import gaussian_process, kernel_ridge, linear_model
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import KernelRidge, KernelRidgeClassifier, NystromFeatures, kernels
from torch_oasis._models import base
from torch_oasis._models.ridge import exact, iterative, on_landmarks, tiles

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
SOLVERS = ["landmarks", "direct", "iterative"]


def shrink(patch):
    """Let a few hundred rows take the route of many thousands."""
    patch.setattr(exact, "DIRECT_ROWS", 200)
    patch.setattr(iterative, "BLOCK", 96)


@pytest.fixture
def solver(request, monkeypatch):
    """The arguments that select a solver."""
    if request.param == "iterative":
        shrink(monkeypatch)
    return {"exact": request.param != "landmarks", "tol": 1e-10}


def each_solver(*names):
    return pytest.mark.parametrize("solver", names or SOLVERS, indirect=True)


def wave(n, noise=0.3, seed=0, d=3):
    x = normal(n, d, seed=seed)
    return x, (2 * x[:, 0]).sin() + x[:, 1] / 2 + noise * normal(n, seed=seed + 100)


def dense_fit(matrix, y, alpha, across):
    """Predictions from the bordered system for the rows' weights and the intercept."""
    n = len(matrix)
    system = np.block([[matrix + alpha * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
    solution = np.linalg.solve(system, np.concatenate([y, np.zeros_like(y[:1])]))
    return across @ solution[:-1] + solution[-1]


@pytest.mark.usefixtures("any_default_device")
@pytest.mark.parametrize("shape", [(700,), (700, 3)])
@pytest.mark.parametrize("alpha", [0, 1e-3, 5.0])
def test_ridge_equals_a_dense_solve(shape, alpha):
    x, y, new = normal(700, 6), normal(*shape, seed=1) + 10, normal(9, 6, seed=2)
    model = KernelRidge(NystromFeatures(6, 300), alpha).fit(x, y)
    peer = linear_model.Ridge(alpha, solver="svd").fit(array(model.layer(x)), array(y))
    close(model.predict(new), peer.predict(array(model.layer(new))), 1e-6)


@pytest.mark.usefixtures("any_default_device")
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, "balanced", {-5: 4.0}])
def test_ridge_classifier(classes, class_weight):
    x, y = oracles.blobs(400, classes, spread=3)
    y = 10 * y - 5
    layer = NystromFeatures(4, 30, method="supervised")
    model = KernelRidgeClassifier(layer, class_weight=class_weight)
    model.fit(DataLoader(TensorDataset(x, y), 64))
    peer = linear_model.RidgeClassifier(1e-3, class_weight=class_weight)
    peer.fit(array(layer(x)), y.numpy())
    close(model(x)[:, -1], peer.decision_function(array(layer(x))).reshape(400, -1)[:, -1], 1e-7)
    assert model.predict(x).tolist() == peer.predict(array(layer(x))).tolist()
    assert torch.equal(model.predict(x.numpy()), model.predict(x))


@pytest.mark.usefixtures("any_default_device")
@each_solver("direct", "iterative")
@pytest.mark.parametrize("shape", [(500,), (500, 3)])
def test_exact_equals_a_dense_solve(solver, shape):
    x, y, new = normal(500, 5), normal(*shape, seed=1) + 10, normal(9, 5, seed=2)
    model = KernelRidge(NystromFeatures(5, 4, kernels.Gaussian(1.5)), 0.05, **solver).fit(x, y)
    expected = dense_fit(gaussian(x, x, 1.5), array(y), 0.05, gaussian(new, x, 1.5))
    close(model.predict(new), expected, 1e-7)
    assert (int(model.iterations) > 0) == (exact.DIRECT_ROWS < 500)
    assert model.residual < 2e-10
    peer = kernel_ridge.KernelRidge(0.05, kernel="rbf", gamma=0.5 / 1.5**2)
    peer.fit(x.numpy(), array(y - model.bias))  # it has no intercept of its own
    close(model.predict(new) - model.bias, peer.predict(new.numpy()), 1e-7)


@each_solver("direct", "iterative")
@pytest.mark.parametrize("form", ["sparse", "precomputed", "function", "diffusion"])
def test_exact_takes_every_kind_of_kernel_and_rows(solver, form, tmp_path):
    (x, y), new = wave(300, d=6), normal(7, 6, seed=3)
    x, new = x * (x > 0), new * (new > 0)
    matrix, across, kernel = gaussian(x, x, 2), gaussian(new, x, 2), kernels.Gaussian(2.0)
    given, own = (x, new), {}
    if form == "sparse":
        given = [scipy.sparse.csr_matrix(each.numpy()) for each in given]
    elif form == "precomputed":
        given, kernel = (matrix, across), "precomputed"
    elif form == "function":
        own["kernel"] = kernel = lambda a, b: torch.exp(-(torch.cdist(a, b) ** 2) / 8)
    else:
        kernel, scales = kernels.Diffusion(kernel), matrix.sum(1) ** -0.5
        matrix = scales[:, None] * matrix * scales
        across = across.sum(1, keepdims=True) ** -0.5 * across * scales
    layer = NystromFeatures(given[0].shape[1], 10, kernel)
    KernelRidge(layer, 0.01, **solver).fit(given[0], y).save(tmp_path / "model.pt")
    model = KernelRidge.load(tmp_path / "model.pt", **own)
    close(model.predict(given[1]), dense_fit(matrix, array(y), 0.01, across), 1e-6)


def test_stored_and_recomputed_tiles_agree(monkeypatch):
    shrink(monkeypatch)
    (x, y), calls, fits = wave(500), [], []

    def kernel(a, b):
        calls[-1] += len(a) * len(b)
        return torch.exp(-torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist"))

    for room in (1e9, 5e5, 0):
        monkeypatch.setattr(iterative, "KernelTiles", lambda b, _, r=room: tiles.KernelTiles(b, r))
        calls.append(0)
        fits.append(KernelRidge(NystromFeatures(3, 5, kernel), 0.1, exact=True).fit(x, y).weight)
    assert calls[0] < calls[1] / 2 and calls[1] < calls[2]
    assert torch.equal(fits[0], fits[1]) and torch.equal(fits[0], fits[2])


def test_an_exact_solve_reports_trouble_and_progress(monkeypatch, capsys):
    shrink(monkeypatch)
    x, y = wave(500)
    small = KernelRidge(NystromFeatures(3, 5, memory_limit=200_000), exact=True)
    with pytest.raises(MemoryError, match="exact solve on 500 rows.*raise memory_limit"):
        small.fit(x, y)
    assert not small.layer.is_fitted
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge.*Raise alpha"):
        model = KernelRidge(NystromFeatures(3, 5, progress=True), exact=True).fit(x, y)
    assert model.residual > 1e-4 and "Solving" in capsys.readouterr().err
    with pytest.raises(RuntimeError, match="exact=True"):
        KernelRidge(NystromFeatures(3, 5)).load_state_dict(model.state_dict())


@each_solver("direct", "iterative")
def test_float32_rows_survive_a_tiny_penalty(solver):
    x, y = wave(400, d=2)
    x, layer = x.float(), NystromFeatures(2, 5, kernels.Gaussian(1.0))
    model = KernelRidge(layer, 1e-6, exact=True).fit(x, y.float())
    matrix = gaussian(x, x, 1)
    assert model.predict(x).dtype == torch.float32
    error = array(model.predict(x)) - dense_fit(matrix, array(y), 1e-6, matrix)
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(y - y.mean())  # the default tol


@pytest.mark.parametrize(("refreshed", "passes"), [(False, 1), (True, 2)])
def test_float32_products_are_used_only_where_they_suffice(monkeypatch, refreshed, passes):
    monkeypatch.setattr(on_landmarks, "_CHEAP", 0)
    x, y = (each.float() for each in wave(3000))
    layer, dtypes, gram = (
        NystromFeatures(3, 150, method="rpcholesky").fit(x),
        [],
        base.Features.gram,
    )
    if refreshed:  # a rotation mixes features of all scales
        layer.refresh(x[:1000] + 1)
    monkeypatch.setattr(base.Features, "gram", lambda *a: dtypes.append(a[-1]) or gram(*a))
    model = KernelRidge(layer, 1e-5).fit(x, y)
    peer = linear_model.Ridge(1e-5, solver="svd").fit(array(layer(x)), array(y))
    close(model.predict(x), peer.predict(array(layer(x))), 5e-3)
    assert dtypes == [torch.float32, torch.float64][:passes]


@each_solver("landmarks", "direct")
def test_alpha_is_chosen_as_leave_one_out_does(solver):
    x, alphas = normal(200, 8), [1e-8, 1e-3, 0.1, 1, 10]
    y = x[:, 0].sin() + 0.5 * normal(200, seed=1)
    model = KernelRidge(NystromFeatures(8, 256), alphas, **solver).fit(x, y)
    peer = linear_model.RidgeCV(alphas).fit(array(model.layer(x)), array(y))
    assert float(model.chosen_alpha) == peer.alpha_ == 1
    close(model.validation_score, 1 + peer.best_score_ / array(y).var(), 1e-8)


@each_solver()
def test_the_choice_of_alpha_ignores_an_offset(solver):
    (x, y), alphas = wave(600), [1e-6, 0.1, 100]
    plain, moved = (
        KernelRidge(NystromFeatures(3, 150), alphas, **solver).fit(x, y + c) for c in (0, 1e8)
    )
    assert plain.chosen_alpha == moved.chosen_alpha == 0.1
    close(moved.predict(x) - 1e8, plain.predict(x), 1e-6)
    close(plain(x), KernelRidge(plain.layer, 0.1, **solver).fit(x, y)(x), 1e-7)


@each_solver()
def test_predictions_keep_the_precision_of_the_targets(solver, tmp_path):
    x, y = wave(400, noise=0)
    model = KernelRidge(NystromFeatures(3, 200), exact=solver["exact"]).fit(x.float(), y + 1.7e9)
    model.save(tmp_path / "model.pt")
    for each in (model, KernelRidge.load(tmp_path / "model.pt")):
        close(each.predict(x.float()), y + 1.7e9, 0.1)


@each_solver()
def test_integer_weights_equal_repeated_rows(solver):
    (x, y), new = wave(300), normal(20, 3, seed=5)
    counts = torch.from_numpy(np.random.default_rng(0).integers(0, 4, 300))
    same_landmarks = NystromFeatures(3, 40).fit(x)
    for layer in (same_landmarks, None):  # the automatic bandwidth and the landmarks follow too
        weighted, repeated = (
            KernelRidge(layer or NystromFeatures(3, 40), 0.1, **solver) for _ in range(2)
        )
        weighted.fit(x, y, sample_weight=counts)
        repeated.fit(x.repeat_interleave(counts, 0), y.repeat_interleave(counts))
        close(weighted.predict(new), repeated.predict(new), 1e-7)
    assert torch.equal(weighted.layer.landmarks, x[weighted.layer.indices])
    if not weighted.iterations:  # otherwise other rows are held out
        close(*(each.predict(new, return_std=True)[1] for each in (weighted, repeated)), 1e-7)


@each_solver()
def test_multi_label(solver):
    x = normal(400, 3)
    y = torch.stack([x[:, 0] > 0, x[:, 1] > 1], 1).double()
    model = KernelRidgeClassifier(NystromFeatures(3, 400), 0.1, **solver).fit(x, y)
    features = array(model.layer(x))
    peer = linear_model.RidgeClassifier(0.1).fit(features, y.numpy())
    close(model(x), peer.decision_function(features), 1e-6)
    assert model.predict(x).tolist() == peer.predict(features).tolist()
    assert torch.equal(model.predict_proba(x) > 0.5, model.predict(x).bool())
    with pytest.raises(ValueError, match="multi-label.*sample_weight"):
        KernelRidgeClassifier(model.layer, class_weight="balanced").fit(x, y)


@pytest.mark.parametrize("weights", ["even", {"cat": 1}, {0: -1}, {7: 2}, {0: 0, 1: 0, 2: 0}])
def test_bad_class_weights(weights):
    with pytest.raises((ValueError, TypeError), match="class_weight"):
        KernelRidgeClassifier(NystromFeatures(4, 5), class_weight=weights).fit(
            *oracles.blobs(60, 3)
        )


@each_solver()
def test_probabilities_are_calibrated(solver):
    x = normal(11_500, 2)
    truth = (2 * torch.stack([x[:, 0], x[:, 1], -x[:, 0]], 1)).softmax(1)
    # By NumPy, since torch's draws differ between its versions.
    noise = torch.from_numpy(np.random.default_rng(1).gumbel(size=truth.shape))
    y = (truth.log() + noise).argmax(1)
    model = KernelRidgeClassifier(NystromFeatures(2, 60), 1.0, exact=solver["exact"])
    chances = model.fit(x[:1500], y[:1500]).predict_proba(x[1500:])
    confidence, labels = chances.max(1)
    assert torch.equal(labels, model.predict(x[1500:]))
    close(chances.sum(1), np.ones(10_000))
    right = (labels == y[1500:]).double()
    for part in confidence.argsort().chunk(4):
        assert abs(confidence[part].mean() - right[part].mean()) < 0.06


@each_solver("landmarks", "direct")
def test_deviations_equal_those_of_a_gaussian_process(solver):
    x, new = normal(300, 2), 2 * normal(30, 2, seed=1)
    covariance = 9 * (gaussian(x, x, 0.7) + 0.01 * np.eye(300))
    y = np.linalg.cholesky(covariance) @ array(normal(300, seed=2))
    layer = NystromFeatures(2, 5 if solver["exact"] else 300, kernels.Gaussian(0.7))
    mean, deviation = KernelRidge(layer, 0.01, **solver).fit(x, y).predict(new, return_std=True)
    parts = gaussian_process.kernels
    flat_intercept = parts.ConstantKernel(1e6)
    kernel = 9 * parts.RBF(0.7) + parts.WhiteKernel(0.09) + flat_intercept
    peer = gaussian_process.GaussianProcessRegressor(kernel, optimizer=None).fit(x.numpy(), y)
    expected = peer.predict(new.numpy(), return_std=True)
    close(mean, expected[0], 1e-3)
    ratio = array(deviation) / expected[1]  # ours estimates the scale, which the peer is told
    assert ratio.std() < 1e-3 and abs(ratio.mean() - 1) < 0.1


@each_solver()
@pytest.mark.parametrize(("noise", "alpha"), [(0.1, 0.01), (1.0, 1e-3)])
def test_intervals_cover(solver, noise, alpha, monkeypatch):
    if solver["exact"] and exact.DIRECT_ROWS < 1000:
        monkeypatch.setattr(iterative, "BLOCK", 512)
    n = 1500 if exact.DIRECT_ROWS > 1000 else 4000
    (x, y), (new, truth) = wave(n, noise, d=2), wave(4000, noise, seed=1, d=2)
    model = KernelRidge(NystromFeatures(2, 50), alpha, exact=solver["exact"]).fit(x, y)
    mean, deviation = model.predict(new, return_std=True)
    assert 0.93 < ((truth - mean).abs() < 1.96 * deviation).double().mean() < 0.97
    assert model.predict(x[:1] + 100, return_std=True)[1] > 0.9 * y.std()


@pytest.mark.parametrize("route", SOLVERS)
def test_three_ranks_equal_one(ranks, route):
    x, y = wave(500)
    weights, labels = torch.arange(500) % 3, (y > 0).long() + (x[:, 2] > 1)

    def fit(rows, group=None):
        options = {"exact": route != "landmarks", "tol": 1e-8}
        given = {"sample_weight": weights[rows], "group": group}
        with pytest.MonkeyPatch.context() as patch:
            if route == "iterative":
                patch.setattr(exact, "DIRECT_ROWS", 200)
                patch.setattr(iterative, "BLOCK", 96)
            values = KernelRidge(NystromFeatures(3, 30), [0.1, 1], **options)
            classes = KernelRidgeClassifier(values.layer, 0.1, class_weight="balanced", **options)
            values.fit(x[rows], y[rows], **given)
            classes.fit(x[rows], labels[rows], **given)
        return *values.predict(x, return_std=True), classes.predict_proba(x)

    shards = [slice(0, 130), slice(130, 130), slice(130, None)]
    expected = fit(slice(None))
    for outputs in ranks.run(3, lambda rank, group: fit(shards[rank], group)):
        for got, wanted in zip(outputs, expected, strict=True):
            close(got, wanted, 1e-5)


@each_solver("landmarks", "direct")
def test_predictions_pass_the_gate_and_have_gradients(solver):
    x, y = wave(100)
    frame = pd.DataFrame(x.numpy(), columns=list("abc"))
    model = KernelRidgeClassifier(NystromFeatures(3, 20), 0.1, **solver).fit(frame, y > 0)
    close(model.predict_proba(frame[list("cab")]), model.predict_proba(x))
    assert model.predict_proba(x.view(4, 25, 3)).shape == (4, 25, 2)
    for method in (model.predict, model.predict_proba):
        with pytest.raises(ValueError, match="NaN at row 0, column 1"):
            method(torch.tensor([[3, torch.nan, 0]]))
    assert torch.autograd.gradcheck(model, x[:2].clone().add(0.1).requires_grad_())


def test_a_version_1_model_says_what_it_lacks_and_can_be_fitted_again():
    stored = pickle.loads((V1 / "pickles" / "KernelRidge.pkl").read_bytes())
    for model in (stored, KernelRidge.load(V1 / "KernelRidge.model.pt")):
        x, y = wave(50, d=model.layer.in_features)
        with pytest.raises(RuntimeError, match="fit it again"):
            model.predict(x, return_std=True)
        assert (model.fit(x, y).predict(x, return_std=True)[1] > 0).all()
