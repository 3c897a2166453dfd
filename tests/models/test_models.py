"""Spectral methods, and what all models on a layer share."""

import numpy as np
import oracles
import pytest
import torch
from oracles import array, close, gaussian, normal
from sklearn import decomposition
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from torch_oasis import (
    SEED,
    DiffusionMap,
    KernelEigen,
    KernelPCA,
    KernelRidge,
    KernelRidgeClassifier,
    NystromFeatures,
    SpectralClustering,
    kernels,
)

pytestmark = pytest.mark.usefixtures("any_default_device")


def close_up_to_sign(a, b, atol=1e-7):
    close(array(a) * np.sign((array(a) * array(b)).sum(0)), b, atol)


def test_a_fitted_layer_is_kept_and_a_failed_fit_changes_nothing():
    x, y = oracles.blobs(100)
    model = KernelRidgeClassifier(NystromFeatures(4, 10))
    with pytest.raises(ValueError, match="0 (and|or) 1|one for each row"):
        model.fit(x, torch.stack([y, y], 1))
    assert not model.layer.is_fitted
    with pytest.raises(RuntimeError, match="not fitted"):
        model.predict(x)
    landmarks, scores = model.fit(x, y).layer.landmarks.clone(), model(x)
    with pytest.raises(ValueError, match="whole numbers"):
        model.fit(x, y + 0.5)
    assert torch.equal(model(x), scores)
    assert torch.equal(model.fit(2 * x, y).layer.landmarks, landmarks)


def test_eigendecomposition():
    x = normal(300, 3)
    model = KernelEigen(NystromFeatures(3, 40), 5).fit(x)
    matrix, indices = gaussian(x), model.layer.indices.numpy()
    values, vectors = np.linalg.eigh(oracles.nystrom(matrix, indices))
    close(model.eigenvalues, values[:-6:-1])
    close_up_to_sign(model(x), vectors[:, :-6:-1])
    cheap = KernelEigen(model.layer, 5, orthonormal=False).fit(x)
    values, vectors = (
        each[..., :-6:-1] for each in np.linalg.eigh(matrix[np.ix_(indices, indices)])
    )
    close(cheap.eigenvalues, 300 / 40 * values)
    close_up_to_sign(cheap(x), np.sqrt(40 / 300) * matrix[:, indices] @ vectors / values)


def test_kernel_pca_equals_scikit_learns():
    x, new = normal(120, 4), normal(30, 4, seed=1)
    model = KernelPCA(NystromFeatures(4, 120, kernels.Gaussian(gamma=0.4)), 5).fit(x)
    peer = decomposition.KernelPCA(5, kernel="rbf", gamma=0.4).fit(x.numpy())
    close(model.eigenvalues, peer.eigenvalues_)
    close_up_to_sign(model(new), peer.transform(new.numpy()))


@pytest.mark.parametrize(("alpha", "time"), [(0, 1), (0.5, 0), (1, 3)])
def test_diffusion_map_equals_a_dense_eigensolve(alpha, time):
    x, new = normal(120, 4), normal(30, 4, seed=1)
    model = DiffusionMap(
        NystromFeatures(4, 120, kernels.Gaussian(1.2)), 4, alpha=alpha, time=time
    ).fit(x)
    density = gaussian(x, bandwidth=1.2).sum(1) ** -alpha
    weights = density[:, None] * gaussian(x, bandwidth=1.2) * density
    degrees = weights.sum(1)
    values, vectors = (
        each[..., -2:-6:-1]
        for each in np.linalg.eigh(weights / np.sqrt(np.outer(degrees, degrees)))
    )
    psi = vectors * np.sqrt(degrees.sum() / degrees)[:, None]
    close(model.eigenvalues, values)
    close_up_to_sign(model(x), psi * values**time)
    step = gaussian(new, x, 1.2) * density
    close_up_to_sign(model(new), step / step.sum(1, keepdims=True) @ psi * values ** (time - 1))


def test_diffusion_map_warns_of_points_out_of_reach():
    x = torch.linspace(0, 10, 300, dtype=torch.float64, device="cpu")[:, None]
    model = DiffusionMap(NystromFeatures(1, 60, kernels.Gaussian(0.5), device="cpu"), 1).fit(x)
    with pytest.warns(UserWarning, match="1 of 2 points are too far from the landmarks"):
        model(x.new_tensor([[5.0], [12.5]]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_spectral_clustering_separates_moons(dtype):
    x, y = make_moons(3000, noise=0.05, random_state=0)
    model = SpectralClustering(NystromFeatures(2, 200, kernels.Gaussian(0.11)), 2).fit(
        x[:2000].astype(dtype)
    )
    assert adjusted_rand_score(y, model.predict(x.astype(dtype)).numpy()) > 0.99


@pytest.mark.filterwarnings("ignore:.*(next to nothing|too far)")
@pytest.mark.parametrize("model", [DiffusionMap, SpectralClustering])
def test_vanishing_degrees_warn_and_stay_finite(model):
    x = normal(500, 3)
    with pytest.warns(UserWarning, match="estimated degrees.*more landmarks or a larger bandwidth"):
        fitted = model(NystromFeatures(3, 8, kernels.Gaussian(0.1)), 2).fit(x)
    assert fitted(x).isfinite().all()


def test_more_components_than_landmarks():
    with pytest.raises(ValueError, match="num_components=9 needs at least 9 landmarks"):
        KernelPCA(NystromFeatures(3, 8), 9)
    x = normal(50, 2)
    assert not KernelPCA(NystromFeatures(2, 8, "linear"), 4).fit(x)(x)[:, 2:].any()


@pytest.mark.parametrize(
    ("make", "labelled"),
    [
        (lambda: KernelRidge(NystromFeatures(4, 20), [0.1, 1]), True),
        (lambda: KernelRidgeClassifier(NystromFeatures(4, 20)), True),
        (lambda: KernelRidge(NystromFeatures(4, 5), exact=True), True),
        (lambda: KernelRidgeClassifier(NystromFeatures(4, 5), class_weight={0: 2}), True),
        (lambda: KernelEigen(NystromFeatures(4, 20), 3, orthonormal=False), False),
        (lambda: KernelPCA(NystromFeatures(4, 20), 3), False),
        (lambda: DiffusionMap(NystromFeatures(4, 20), 3, alpha=1, time=2), False),
        (lambda: SpectralClustering(NystromFeatures(4, 20), 3), False),
        (lambda: SEED(4, 20, 3, kernel="gaussian"), True),
    ],
)
def test_models_save_and_load(tmp_path, make, labelled):
    x, y = oracles.blobs(100)
    model, fresh = make().fit(x, y) if labelled else make().fit(x), make()
    model.save(tmp_path / "model.pt")
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, type(model).load(tmp_path / "model.pt")):
        assert torch.equal(other(x), model(x))
    with pytest.raises(ValueError, match=f"holds a {type(model).__name__}"):
        NystromFeatures.load(tmp_path / "model.pt")


def test_a_refused_state_changes_nothing():
    x = normal(100, 4)
    model = KernelRidge(NystromFeatures(4, 20, device="cpu")).fit(x, x[:, 0])
    other = KernelRidge(NystromFeatures(3, 20, device="cpu")).fit(x[:, :3], x[:, 1])
    before = model.predict(x)
    with pytest.raises(RuntimeError, match="size mismatch for layer.landmarks"):
        model.load_state_dict(other.state_dict())
    close(model.predict(x), before, 0)


def test_numpy_scalars_as_settings_can_be_loaded(tmp_path):
    x, layer = normal(50, 4), NystromFeatures(4, 8, method=np.str_("trace"), device="cpu")
    model = KernelEigen(layer, 2, orthonormal=np.True_).fit(x)
    model.save(tmp_path / "model.pt")
    close(KernelEigen.load(tmp_path / "model.pt")(x), model(x), 0)


@pytest.mark.parametrize("alpha", [1e-3, [1e-3, 1.0]])
def test_unused_slots_take_little_room_in_a_file(tmp_path, alpha):
    x = normal(12, 3, dtype=torch.float32)
    model = KernelRidge(NystromFeatures(3, 500), alpha).fit(x, x[:, 0])
    model.save(tmp_path / "model.pt")
    assert (tmp_path / "model.pt").stat().st_size < 50_000  # a 500 × 500 matrix takes 1 MB
    loaded = KernelRidge.load(tmp_path / "model.pt")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
