"""What the layer asks of a GPU, and its accuracy when products are rounded as a GPU may."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from accelerator import simulated
from oracles import close, gram, normal
from torch.utils._python_dispatch import TorchDispatchMode

from torch_oasis import SEED, KernelHead, NystromFeatures, kernels
from torch_oasis._runtime.precision import HOST, ExactProducts, full_precision
from torch_oasis.kernels import _products

X = normal(300, 3, dtype=torch.float32)
aten = torch.ops.aten


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Gaussian,
        kernels.Laplacian,
        lambda **options: kernels.Matern(nu=0.5, **options),
        lambda **options: kernels.Cosine(),
        lambda **options: kernels.Diffusion(kernels.Gaussian(**options)),
    ],
)
def test_a_step_reads_nothing_or_once_if_the_layer_learns(kernel, learn, kind):
    reference = NystromFeatures(3, 8, kernel(learnable=learn), learn_landmarks=learn).fit(X)
    with simulated(kind) as gpu:
        layer = NystromFeatures(3, 8, kernel(learnable=learn), learn_landmarks=learn)
        layer.to(gpu.device).load_state_dict(reference.state_dict())
        x = X.to(gpu.device).requires_grad_()
        for step in (lambda: layer(x).sum().backward(), torch.no_grad()(lambda: layer(x))):
            step()
            gpu.reset()
            step()
            assert gpu.reads.total() <= learn, gpu.reads
        found = layer(x).cpu()
    close(found, reference(X), 1e-4)


@pytest.mark.parametrize("learn", [False, True])
def test_changes_on_a_device_are_seen(learn):
    expected = NystromFeatures(3, 8, kernels.Gaussian(1.0)).set_landmarks(2 * X[:8])(X)
    with simulated("cuda") as gpu, torch.no_grad():
        layer = NystromFeatures(3, 8, kernels.Gaussian(1.0), learn_landmarks=learn)
        layer.to(gpu.device).set_landmarks(X[:8])(X)
        (layer.landmarks.data if learn else layer.landmarks).mul_(2)
        found = layer(X).cpu()
    close(found, expected, 1e-4)


def test_the_backward_pass_of_cdist_gets_few_rows_at_a_time(monkeypatch):
    layer, batch = NystromFeatures(3, 8, "laplacian").fit(X), X.clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(batch).sum(), batch)
    monkeypatch.setattr(_products, "_DIFFERENCES", 100 * 8 * 3)
    with simulated("cuda") as gpu:
        x = X.to(gpu.device).requires_grad_()
        found = torch.autograd.grad(layer.to(gpu.device)(x).sum(), x)[0].cpu()
        assert gpu.operations["_cdist_backward"] == 3
    close(found, expected, 1e-5)


def test_seed_has_gradients_on_any_device(device):
    def gradient(place):
        seed, x = SEED(3, 8, 2, kernel="gaussian").fit(X).to(place), X.to(place).requires_grad_()
        return torch.autograd.grad(seed(x[:20]).sum(), x)[0].cpu()

    close(gradient(device), gradient(HOST), 1e-3)


class RoundedProducts(TorchDispatchMode):
    """Rounds the operands of each float32 product to TF32, if the setting allows it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        products = (aten.mm, aten.addmm, aten.addmm_, aten.mv, aten.bmm)
        allowed = torch.get_float32_matmul_precision() != "highest"
        if allowed and operation.overloadpacket in products and args[-1].dtype == torch.float32:
            fractions, exponents = zip(*map(torch.frexp, args[-2:]), strict=True)
            rounded = [(2048 * each).round() / 2048 for each in fractions]
            args = (*args[:-2], *map(torch.ldexp, rounded, exponents))
        return operation(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_spoils_neither_a_fit_nor_an_eager_or_compiled_layer(request):
    def rounding_backend(graph, inputs):
        def run(*inputs):
            with RoundedProducts():
                return graph(*inputs)

        return run

    layer = NystromFeatures(3, 60).fit(X)
    expected, graph = (
        gram(layer(X[:99])),
        torch.compile(layer, fullgraph=True, backend=rounding_backend),
    )
    torch.compiler.reset()
    graph(X[:99])
    request.getfixturevalue("tf32")
    close(gram(graph(X[:99])), expected, 5e-5)
    with RoundedProducts():
        spoilt = layer.kernel(X[:99], layer.landmarks) @ layer.projection
        eager, refitted = layer(X[:99]), NystromFeatures(3, 60).fit_transform(X)[:99]
    assert abs(gram(spoilt) - expected).max() > 1e-3
    close(gram(eager), expected, 5e-5)
    close(gram(refitted), expected, 1e-4)


@pytest.mark.usefixtures("tf32")
def test_the_products_for_a_gpu_have_float32_accuracy_and_gradients():
    base, left, right = (normal(9, 9, seed=i, dtype=torch.float32) for i in range(3))
    expected = 3 * base.double() - 2 * left.double() @ right.double()
    with RoundedProducts(), ExactProducts("xpu"):
        found = base.clone().addmm_(left.requires_grad_(), right, beta=3, alpha=-2)
    close(found, expected, 1e-5)
    close(torch.autograd.grad(found.sum(), left)[0], -2 * right.sum(1).expand(9, 9), 1e-5)


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize(("kind", "products"), [("cuda", 3), ("mps", 1)])
def test_products_are_split_only_where_tf32_exists(kind, products):
    with simulated(kind) as gpu, full_precision(gpu.device):
        x = X.to(gpu.device)
        torch.mm(x.T, x)
    assert gpu.operations["mm"] == products


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("kernel", ["gaussian", "cosine"])
def test_a_heads_step_under_tf32_reads_nothing_and_multiplies_in_float32(kernel):
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            if "mm" in operation.__name__:
                dtypes.add(result.dtype)
            return result

    dtypes = set()
    with simulated("cuda") as gpu:
        head = KernelHead(3, 2, 8, kernel, device=gpu.device).fit(X)
        x = X.detach().to(gpu.device).requires_grad_()
        head(x)
        gpu.reset()
        with Products():
            head(x).sum().backward()
        assert not gpu.reads.total()
    assert dtypes == {torch.float32}


@pytest.mark.usefixtures("tf32")
def test_full_precision_changes_no_setting_for_anyone():
    def settings():
        return torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32

    def inside(device):
        with full_precision(torch.device(device)):
            together.wait(10)
            return settings()

    together = threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        assert [*pool.map(inside, ["cpu", "cuda"]), settings()] == [("high", True)] * 3
