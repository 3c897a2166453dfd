import copy

import numpy as np
import oracles
import pytest
import torch
from oracles import close, gaussian, gram, normal
from torch import nn

from torch_oasis import NystromFeatures, kernels, select_landmarks


def learnable(kernel=kernels.Gaussian, **options):
    return NystromFeatures(3, 8, kernel(learnable=True, **options), learn_landmarks=True)


@pytest.mark.usefixtures("any_default_device")
class TestOnAnyDevice:
    @pytest.mark.parametrize("make", [lambda: NystromFeatures(3, 8), learnable])
    def test_features_are_the_nystrom_approximation(self, make):
        x, layer = normal(120, 3), make()
        features = layer.fit_transform(x)
        close(gram(features), oracles.nystrom(gaussian(x), layer.indices))
        close(layer(x), features)
        close(layer(x.view(4, 5, 6, 3)), features.view(4, 5, 6, 8))
        close(layer(x[7]), features[7])
        assert layer(x[:0]).shape == (0, 8)
        assert make().fit_transform(x.view(4, 30, 3)).shape == (4, 30, 8)

    def test_tiled_forward_equals_the_whole(self):
        x = normal(17_000, 3)
        layer = NystromFeatures(3, 140, kernels.Gaussian(0.7))
        close(layer.fit_transform(x), layer(x))
        for _ in ("triangular", "rotated"):
            close(layer(x), layer(x.clone().requires_grad_()))
            layer.refresh(x[:500])

    def test_early_stop_leaves_inert_slots(self):
        x = normal(400, 2)
        layer = NystromFeatures(2, 100, trace_tol=0.01)
        features = layer.fit_transform(x)
        assert 0 < layer.rank < 100
        assert not features[:, layer.rank :].any()
        assert (layer.indices[layer.rank :] == -1).all()
        close(layer(x), features)

    def test_set_landmarks(self):
        x, points = normal(50, 3), normal(4, 3, seed=1)
        layer = NystromFeatures(3, 8, kernels.Gaussian(1.0)).set_landmarks(
            points[[0, 1, 1, 2, 3, 0]]
        )
        assert layer.rank == 4
        close(layer.landmarks[:4], points, 0)
        columns = gaussian(x, points, 1.0)
        close(gram(layer(x)), columns @ np.linalg.solve(gaussian(points, points, 1.0), columns.T))
        with pytest.raises(ValueError, match="50 points.*num_landmarks=8"):
            layer.set_landmarks(x)

    @pytest.mark.parametrize("make", [lambda: NystromFeatures(3, 8), learnable])
    def test_refresh_is_the_best_rotation(self, make):
        from scipy.linalg import orthogonal_procrustes

        x, layer = normal(200, 3), make()
        layer.fit(normal(5, 3, seed=1))
        for data in (x * 1.2, x[:4], x):  # the rank grows, shrinks and grows
            old, plain = oracles.array(layer(data)), oracles.array(make().fit_transform(data))
            storage = layer.landmarks.data_ptr()
            new = oracles.array(layer.refresh(data)(data))
            assert layer.landmarks.data_ptr() == storage
            close(gram(new), gram(plain))
            best = plain @ orthogonal_procrustes(plain, old)[0]
            close(np.linalg.norm(new - old), np.linalg.norm(best - old), 1e-7)
        elsewhere = layer(x + 1)
        close(layer.refresh(x)(x + 1), elsewhere)


def test_fewer_rows_than_landmarks():
    x = normal(7, 4, dtype=torch.float32)
    model = nn.Sequential(NystromFeatures(4, 16).fit(x), nn.Linear(16, 2))
    assert model(x).shape == (7, 2)
    assert model[0].rank == 7


def test_a_row_does_not_depend_on_its_batch():
    x = normal(100, 3, dtype=torch.float32) + 500
    layer = NystromFeatures(3, 20).fit(x)
    batch = torch.cat([x[:1], x * 1e6, torch.full((1, 3), torch.nan)])
    close(layer(batch)[0], layer(x[0]), 1e-6)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Gaussian(learnable=True),
        kernels.Gaussian([1.0, 2.0, 3.0], learnable=True),
        kernels.Matern(nu=0.5, learnable=True),
        kernels.Matern(learnable=True),
        kernels.Laplacian(learnable=True),
        kernels.Polynomial(),
        kernels.Cosine(),
        kernels.Diffusion(kernels.Gaussian(learnable=True)),
    ],
    ids=str,
)
def test_gradcheck(kernel):
    layer = NystromFeatures(3, 5, kernel, learn_landmarks=True).fit(normal(4, 3))
    with torch.no_grad():
        layer.landmarks += 0.1 * normal(5, 3, seed=2)
    names, values = zip(*layer.named_parameters(), strict=True)

    def function(x, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    inputs = [each.detach().clone().requires_grad_() for each in (normal(3, 3, seed=1), *values)]
    assert torch.autograd.gradcheck(function, inputs)


def test_second_derivatives_and_function_transforms():
    layer, x = NystromFeatures(3, 5).fit(normal(30, 3)), normal(4, 3, seed=1)
    assert torch.autograd.gradgradcheck(layer, x.clone().requires_grad_())
    close(torch.func.vmap(layer)(x), layer(x))
    close(torch.func.jacrev(layer)(x[0]), torch.autograd.functional.jacobian(layer, x[0]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_gradients_are_finite_at_the_landmarks(nu, dtype):
    layer = learnable(kernels.Matern, nu=nu).fit(normal(50, 3, dtype=dtype))
    with torch.no_grad():
        layer.landmarks[1] = layer.landmarks[0]
    x = layer.landmarks.detach().clone().requires_grad_()
    layer(x).sum().backward()
    assert all(each.grad.isfinite().all() for each in (x, *layer.parameters()))


def other_state(layer):
    layer.load_state_dict(copy.deepcopy(layer).fit(normal(40, 3, seed=5) * 2).state_dict())


@pytest.mark.parametrize("make", [lambda: NystromFeatures(3, 8), learnable])
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.landmarks.data.mul_(-1.3),
        lambda layer: layer.landmarks.data.copy_(layer.landmarks.flip(0)),
        lambda layer: setattr(layer.kernel, "bandwidth", 0.7),
        lambda layer: setattr(layer, "kernel", kernels.Matern(layer.kernel.bandwidth)),
        lambda layer: setattr(layer, "kernel", kernels.Laplacian(layer.kernel.bandwidth)),
        lambda layer: layer.fit(normal(40, 3, seed=5)),
        lambda layer: layer.set_landmarks(normal(8, 3, seed=5)),
        other_state,
    ],
)
def test_no_stale_cache(make, change):
    x = normal(30, 3)
    layer = make().fit(x).eval()
    with torch.no_grad():
        layer(x)
        change(layer)
        columns = layer.kernel(x, layer.landmarks)
        inner = layer.kernel(layer.landmarks, layer.landmarks)
        close(gram(layer(x)), columns @ torch.linalg.solve(inner, columns.T))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_any_grad_mode_at_fit_time_then_training(mode):
    x, layer = normal(60, 3), learnable()
    with mode():
        layer.fit(x.clone().requires_grad_() * 1)(x)
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    losses = []
    for _ in range(20):
        losses.append(-layer(x).square().sum())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 1


def test_refresh_clears_optimizer_state_of_moved_landmarks():
    x, layer = normal(60, 3), learnable()
    optimizer = torch.optim.Adam(layer.fit(x).parameters(), lr=0)
    layer(x).sum().backward()
    optimizer.step()
    with torch.no_grad():
        layer.landmarks[2] += 1
    layer.refresh(x, optimizers=[optimizer])
    cleared = ~optimizer.state[layer.landmarks]["exp_avg"].any(1)
    assert cleared.tolist() == [i == 2 for i in range(8)]


def test_half_precision_keeps_float32_accuracy():
    x = normal(300, 3).bfloat16()
    expected = NystromFeatures(3, 40).fit_transform(x.float())
    with torch.autocast("cpu", torch.bfloat16):
        layer = NystromFeatures(3, 40).fit(x)
        features = layer(x.float())
    close(gram(features), oracles.nystrom(gaussian(x), layer.indices), 1e-5)
    for each in (layer.to(torch.bfloat16), NystromFeatures(3, 40).to(torch.bfloat16).fit(x)):
        close(each(x.float()), expected, 1e-4)
        assert torch.equal(each(x), each(x.float()).bfloat16())


def test_narrowing_a_float64_fit_stays_accurate():
    x = normal(500, 1)
    layer = NystromFeatures(1, 40).fit(x).float()
    close(gram(layer(x.float())), gaussian(x), 1e-4)


def test_errors():
    layer = NystromFeatures(3, 8)
    with pytest.raises(RuntimeError, match=r"not fitted; call fit\(data\)"):
        layer(normal(5, 3))
    for call in (layer.fit, layer.fit(normal(9, 3))):
        with pytest.raises(ValueError, match="4 features, but 3 are expected"):
            call(normal(5, 4))
    with pytest.raises(MemoryError, match="500,000 needs 2.0 TB"):
        NystromFeatures(3, 500_000)


def test_large_results_are_ordinary_tensors():
    features = NystromFeatures(3, 64).fit_transform(normal(10_000, 3))
    features += (offset := torch.zeros((), device="cpu", requires_grad=True))
    features.sum().backward()
    assert offset.grad == features.numel()


@pytest.mark.parametrize("kernel", [kernels.Gaussian(1.5), kernels.Polynomial()], ids=str)
@pytest.mark.parametrize("fit", [select_landmarks, lambda x, *how: NystromFeatures(3, *how).fit(x)])
def test_residuals_are_the_diagonal_of_the_error(fit, kernel):
    x = normal(60, 3)
    fitted, whole = fit(x, 8, kernel), oracles.array(kernel(x, x))
    expected = np.diag(whole - oracles.nystrom(whole, fitted.indices))
    for form in (x, x.numpy(), x.to_sparse(), x.clone().requires_grad_()):
        close(fitted.residuals(form), expected)
    close(fitted.residuals(x.repeat(400, 1)).view(400, 60)[-1], expected)
    close(fitted.residuals(x.view(4, 15, 3)), expected.reshape(4, 15))
    assert (fitted.residuals(x[0]).shape, fitted.residuals(x[:0]).shape) == ((), (0,))
    assert (fitted.residuals(fitted.landmarks) >= 0).all()
    assert torch.autograd.gradcheck(fitted.residuals, normal(3, 3, seed=1).requires_grad_())
