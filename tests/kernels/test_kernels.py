import gpytorch
import numpy as np
import oracles
import pytest
import torch
from oracles import close, gaussian, gram, normal
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.metrics import pairwise

from torch_oasis import SEED, NystromFeatures, approximation_error, kernels, select_landmarks

WIDTHS = [0.5, 1.0, 2.0, 4.0]
PEERS = [
    (kernels.Gaussian(1.5), RBF(1.5)),
    (kernels.Gaussian(WIDTHS), RBF(WIDTHS)),
    (kernels.Gaussian(gamma=0.3), lambda x, y: pairwise.rbf_kernel(x, y, 0.3)),
    (kernels.Laplacian(gamma=0.3), lambda x, y: pairwise.laplacian_kernel(x, y, 0.3)),
    (kernels.Laplacian(WIDTHS), lambda x, y: pairwise.laplacian_kernel(x / WIDTHS, y / WIDTHS, 1)),
    *(
        (kernels.Matern(w, nu=nu), Matern(w, nu=nu))
        for nu in (0.5, 1.5, 2.5)
        for w in (1.5, WIDTHS)
    ),
    (kernels.Polynomial(), pairwise.polynomial_kernel),
    (kernels.Polynomial(2, gamma=0.7, coef0=0), lambda x, y: (0.7 * x @ y.T) ** 2),
    (kernels.Linear(), pairwise.linear_kernel),
    (kernels.Cosine(), pairwise.cosine_similarity),
]


@pytest.mark.usefixtures("any_default_device")
@pytest.mark.parametrize(("kernel", "peer"), PEERS)
def test_values_match_scikit_learn(kernel, peer):
    x = normal(30, 4).relu()
    x[3] = 0
    y = x[:10]
    expected = peer(x.numpy(), y.numpy())
    close(kernel(x, y), expected, 1e-12)
    close(kernel(x.float(), y.float()), expected, 1e-5)
    close(kernel.diag(y), np.diag(expected), 1e-12)
    for left, right in ((x.to_sparse(), y), (x, y.to_sparse()), (x.to_sparse(), y.to_sparse())):
        close(kernel(left, right), expected, 1e-12)
    close(kernel.diag(y.to_sparse()), np.diag(expected), 1e-12)


@pytest.mark.parametrize(
    ("name", "nu"), [("matern12", 0.5), ("matern32", 1.5), ("matern52", 2.5), ("matern", 2.5)]
)
def test_matern_by_name(name, nu):
    x = normal(30, 4)
    kernel = NystromFeatures(4, 10, name).fit(x).kernel
    close(kernel(x, x), Matern(float(kernel.bandwidth), nu=nu)(x.numpy()), 1e-12)


def test_automatic_bandwidths():
    x = normal(5000, 3) * 2 + 1e6
    variance = x.numpy().var(0)
    for name in ("gaussian", "matern"):
        close(2 * select_landmarks(x, 2, name).kernel.bandwidth ** 2, variance.sum())
    close(select_landmarks(x, 2, "laplacian").kernel.bandwidth, np.sqrt(variance).sum())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: kernels.Gaussian(1.0, gamma=2.0), ValueError, "both bandwidth=1.0 and gamma=2.0"),
        (lambda: kernels.Laplacian(-1.0), ValueError, "positive.*-1.0"),
        (lambda: kernels.Gaussian("auto"), TypeError, "pass None"),
        (lambda: kernels.Matern(nu=2), ValueError, "0.5, 1.5 or 2.5"),
        (lambda: kernels.Polynomial(2.5), TypeError, "degree"),
        (lambda: kernels.Gaussian()(normal(2, 2), normal(2, 2)), RuntimeError, "no bandwidth yet"),
        (lambda: kernels.Diffusion("linear").diag(normal(2, 2)), RuntimeError, "no degrees yet"),
        (lambda: kernels.Linear()(normal(2, 2), normal(2, 3)), ValueError, "2 features"),
    ],
)
def test_bad_kernels(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_callables_and_subclasses():
    class Doubled(kernels.Gaussian):
        def forward(self, x, y):
            return 2 * super().forward(x, y)

    x = normal(300, 4)
    expected = select_landmarks(x, 30, kernels.Gaussian(1.5))
    for kernel, factor in ((lambda a, b: gaussian(a, b, 1.5), 1), (Doubled(1.5), 2)):
        selection = select_landmarks(x, 30, kernel)
        assert torch.equal(selection.indices, expected.indices)
        close(gram(selection.features(x)), factor * gram(expected.features(x)))


def test_a_users_float32_weights_stay_float32_inside_other_kernels():
    class Learned(kernels.Kernel):
        def __init__(self):
            super().__init__()
            self.embed = torch.nn.Linear(4, 4)

        def forward(self, x, y):
            return (self.embed(x) @ self.embed(y).T).square()

    x = normal(50, 4, dtype=torch.float32)
    for model in (
        SEED(4, 5, kernel=Learned()),
        NystromFeatures(4, 5, kernels.Diffusion(Learned())),
    ):
        assert model.fit(x)(x).isfinite().all()
        assert {each.dtype for each in model.parameters()} == {torch.float32}


def test_gpytorch_kernel_selects_and_trains():
    x = normal(300, 4)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).double()
    kernel.base_kernel.lengthscale = 1.5
    layer = NystromFeatures(4, 30, kernel).fit(x)
    assert layer.indices.tolist() == oracles.lapack_pivots(gaussian(x, bandwidth=1.5), 30)
    features = layer(x)
    close(gram(features), oracles.nystrom(oracles.array(kernel(x).to_dense()), layer.indices))
    features.sum().backward()
    assert all(each.grad.abs() > 0 for each in kernel.parameters())


@pytest.mark.usefixtures("any_default_device")
def test_diffusion():
    x, new = normal(1100, 2), normal(20, 2, seed=1) / 2
    base = gaussian(x, bandwidth=0.7)
    scale = base.sum(1) ** -0.5
    matrix = scale[:, None] * base * scale
    selection = select_landmarks(x, 60, kernels.Diffusion(kernels.Gaussian(0.7)))
    assert selection.indices.tolist() == oracles.lapack_pivots(matrix, 60)
    approximation = oracles.nystrom(matrix, selection.indices)
    close(gram(selection.features(x)), approximation)
    error = np.linalg.norm(matrix - approximation) / np.linalg.norm(matrix)
    assert approximation_error(selection, x) == pytest.approx(error)
    cross = gaussian(new, x, 0.7)
    close(selection.kernel(new, x), cross.sum(1)[:, None] ** -0.5 * cross * scale)
    assert selection.features(new + 1000).isfinite().all()
    sampled = select_landmarks(x, 5, kernels.Diffusion(kernels.Gaussian(0.7), num_samples=400))
    assert len(sampled.kernel.references) == 400
    assert np.median(np.abs(sampled.kernel.diag(x).numpy() / np.diag(matrix) - 1)) < 0.1


def test_a_bandwidth_set_to_none_is_fitted_again():
    x, kernel = normal(50, 2), kernels.Gaussian([1.0, 2.0])
    kernel.bandwidth = None
    fitted, expected = select_landmarks(x, 2, kernel).kernel, np.sqrt(x.numpy().var(0).sum() / 2)
    close(fitted.bandwidth, expected)
    assert f"fitted_bandwidth={expected:.4g}" in repr(fitted)
    assert "fitted" not in repr(kernel)


def test_a_subclass_may_have_arguments_of_its_own():
    class Squared(kernels.Polynomial):
        def __init__(self, unstored):
            super().__init__(2, coef0=unstored)

    assert repr(Squared(0.5)) == "Squared(degree=2, gamma=None, coef0=0.5)"
