"""Every rule, kernel and model gives on an accelerator what it gives on the host."""

import copy

import pytest
import torch
from accelerator import simulated
from oracles import blobs, close, gram, normal
from torch.utils.data import DataLoader, TensorDataset

import torch_oasis as oasis
from torch_oasis import NystromFeatures, kernels, select_landmarks
from torch_oasis._runtime.memory import default_limit

METHODS = ["oasis", "trace", "supervised", "rpcholesky", "uniform", "leverage", "farahat", "kmeans"]
KERNELS = {
    "gaussian": kernels.Gaussian,
    "learnable": lambda: kernels.Gaussian(learnable=True),
    "laplacian": kernels.Laplacian,
    "matern": lambda: kernels.Matern(nu=0.5),
    "polynomial": kernels.Polynomial,
    "cosine": kernels.Cosine,
    "diffusion": lambda: kernels.Diffusion("gaussian", num_samples=20),
    "function": lambda: lambda x, y: (x @ y.T + 1) ** 2,
}
X, Y = blobs(120)
X = X.float()


def layer(**options):
    return NystromFeatures(4, 12, **options)


@pytest.mark.parametrize("method", METHODS)
def test_rules(device, method):
    expected = select_landmarks(X, 8, method=method, targets=Y)
    found = select_landmarks(X.to(device), 8, method=method, targets=Y.numpy())
    assert found.cholesky.device == device
    close(gram(found.features(X)), gram(expected.features(X)), 1e-3)


@pytest.mark.parametrize("form", [torch.Tensor.double, torch.Tensor.tolist, torch.Tensor.to_sparse])
def test_a_selection_takes_host_rows(device, form):
    expected, found = select_landmarks(X, 12), select_landmarks(form(X), 12, device=device)
    for method in ("features", "columns", "residuals"):
        result = getattr(found, method)(form(X))
        assert result.device == device
        close(result, getattr(expected, method)(X), 1e-3)
    close(found.inverse(), expected.inverse(), 1e-2)
    for entries in (None, 500):
        errors = [oasis.approximation_error(s, X, num_entries=entries) for s in (found, expected)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-2)


def test_a_precomputed_matrix(device):
    matrix = kernels.Gaussian(2.0)(X, X)
    found = select_landmarks(matrix.to(device), 12, "precomputed")
    close(
        found.features(matrix), select_landmarks(matrix, 12, "precomputed").features(matrix), 1e-3
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_layer_fits_trains_and_refreshes(device, kernel):
    outcomes = []
    for place in (torch.device("cpu"), device):
        model = layer(kernel=KERNELS[kernel](), learn_landmarks=True, device=place).fit(X)
        features = model(X.to(place))
        features[:, 0].square().mean().backward()
        gradient = model.landmarks.grad.clone()
        optimizer = torch.optim.SGD(model.parameters(), 1e-3, momentum=0.9)
        optimizer.step()
        refreshed = model.refresh(X[::2], optimizers=[optimizer])(X)
        assert refreshed.device == gradient.device == place
        scale = features.detach().square().sum(1).max().sqrt()
        outcomes.append([gram(features / scale), gram(refreshed / scale), gradient / scale**2])
    for found, expected in zip(*outcomes, strict=True):
        close(found, expected, 1e-2)


@pytest.mark.parametrize("count", [1, 1500, 20_000])
def test_a_layer_takes_host_rows_at_any_size(device, count):
    x, host = normal(count, 4, dtype=torch.float32), layer().fit(X)
    moved = copy.deepcopy(host).to(device)
    for rows in (x, x.double(), x.double().numpy()):
        assert moved(rows).device == device
        close(moved(rows), host(x), 1e-3)


def test_all_state_is_on_the_device_that_was_asked_for(device):
    """NCCL cannot broadcast a buffer from the host, and nn.DataParallel refuses one."""
    head = oasis.KernelHead(4, 3, 12, KERNELS["learnable"](), device=device).fit(X)
    assert {each.device for each in (*head.parameters(), *head.buffers())} == {device}


def test_a_float64_state_loads_and_moves(device):
    host = layer(kernel=KERNELS["diffusion"]()).fit(X.double())
    loaded = layer(kernel=KERNELS["diffusion"](), device=device)
    loaded.load_state_dict(host.state_dict())
    close(loaded(X), host(X), 1e-3)
    loaded.save("layer.pt")
    close(NystromFeatures.load("layer.pt").to(device)(X), host(X), 1e-3)
    close(loaded.cpu()(X), host(X), 1e-3)


MODELS = {
    "ridge": (lambda: oasis.KernelRidge(layer(), [0.1, 1]), Y.double(), ["predict"]),
    "exact": (lambda: oasis.KernelRidge(layer(), 0.1, exact=True), Y.double(), ["predict"]),
    "classifier": (
        lambda: oasis.KernelRidgeClassifier(layer(), 0.1, class_weight="balanced"),
        Y,
        ["forward", "predict", "predict_proba"],
    ),
    "eigen": (lambda: oasis.KernelEigen(layer(), 2), None, ["forward"]),
    "pca": (lambda: oasis.KernelPCA(layer(), 2), None, ["forward"]),
    "diffusion": (lambda: oasis.DiffusionMap(layer(), 2, alpha=1), None, ["forward"]),
    "clustering": (lambda: oasis.SpectralClustering(layer(), 3), None, ["predict"]),
    "seed": (lambda: oasis.SEED(4, 4, 2), Y, ["reconstruct", "outlier_scores", "predict"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(device, name):
    make, y, methods = MODELS[name]
    targets = () if y is None else (y.numpy(),)
    expected = make().fit(X, *targets)
    found = make().to(device).fit(DataLoader(TensorDataset(X), 50), *targets)
    for method in methods:
        result = getattr(found, method)(X.double().numpy())
        assert result.device == device
        close(result, getattr(expected, method)(X), 1e-2)
    if isinstance(found, oasis.KernelRidge):
        close(found.predict(X, return_std=True)[1], expected.predict(X, return_std=True)[1], 1e-2)


def test_a_head_is_fitted_trained_and_refreshed(device):
    outputs = []
    for place in (torch.device("cpu"), device):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(4, 4), oasis.KernelHead(4, 3, 12)).to(place)
        loader = DataLoader(TensorDataset(X, Y), 60)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(2):
            oasis.refresh_landmarks(model, loader, optimizers=[optimizer])
            torch.nn.functional.cross_entropy(model(X.to(place)), Y.to(place)).backward()
            optimizer.step()
        outputs.append(model(X.to(place)))
    close(*outputs, 1e-2)


def test_sparse_codes_and_their_gradients(device):
    outcomes = []
    for place in (torch.device("cpu"), device):
        x = X.to(place, copy=True).requires_grad_()
        seed = oasis.SEED(4, 4, 2).to(place).fit(x).refresh(x)
        seed(x).square().sum().backward()
        codes = oasis.omp(X[:9], x, 2, tol=1e-5, sparse=True).to_dense()
        outcomes.append([x.grad, codes, seed.cluster(x, 2)])
    for found, expected in zip(*outcomes, strict=True):
        close(found, expected, 1e-2)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_host_rows_are_not_charged_to_the_device(kind):
    x = normal(5000, 200, dtype=torch.float32)  # 4 MB
    with simulated(kind, free=3_000_000) as gpu:
        assert default_limit(gpu.device) == pytest.approx(0.7 * 3_000_000)
        for rows in (DataLoader(x.split(1000), None), iter(x.split(1000))):
            assert NystromFeatures(200, 4, device=gpu.device).fit(rows).rank == 4


def test_a_gpu_gets_tall_tiles_and_few_float64_products():
    x = normal(20_000, 4, dtype=torch.float32)
    with simulated("cuda") as gpu:
        model = oasis.KernelPCA(NystromFeatures(4, 64, device=gpu.device).fit(x[:500]), 2)
        gpu.reset()
        model.fit(x)
        assert gpu.double_flops.total() < len(x) * 64**2 / 10
        gpu.reset()
        model.layer(x.numpy())
        assert gpu.uploads.total() == 1


def test_ranks_on_accelerators_agree_with_one_process(ranks):
    x = normal(90, 3, dtype=torch.float32)

    def body(rank, group):
        with simulated("mps") as gpu:
            selection = select_landmarks(x.chunk(2)[rank].to(gpu.device), 8, group=group)
            return selection.indices.tolist()

    assert ranks.run(2, body) == [select_landmarks(x, 8).indices.tolist()] * 2
