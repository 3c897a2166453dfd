"""Compilers, exporters and function transforms agree with the eager layer."""

import copy

import pytest
import torch
from oracles import close, normal
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from torch.fx.experimental.proxy_tensor import make_fx

from torch_oasis import SEED, NystromFeatures, kernels

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]

RECENT = torch.__version__ >= "2.13"
X = normal(40, 3, dtype=torch.float32) + 1
KERNELS = {
    "gaussian": lambda learn: kernels.Gaussian(learnable=learn),
    "laplacian": lambda learn: kernels.Laplacian([2.0, 3.0, 4.0], learnable=learn),
    "matern12": lambda learn: kernels.Matern(nu=0.5, learnable=learn),
    "matern32": lambda learn: kernels.Matern([1.0, 2.0, 3.0], nu=1.5, learnable=learn),
    "matern52": lambda learn: kernels.Matern(learnable=learn),
    "linear": lambda learn: kernels.Linear(),
    "cosine": lambda learn: kernels.Cosine(),
    "polynomial": lambda learn: kernels.Polynomial(),
}


def fitted(kernel="gaussian"):
    return NystromFeatures(3, 6, KERNELS[kernel](False)).fit(X)


def refreshed(kernel="gaussian"):
    return fitted(kernel).refresh(1.5 * X[10:])


def trained(kernel="gaussian"):
    """Its last act is an optimizer's step, so the stored projection is out of date."""
    layer = NystromFeatures(3, 6, KERNELS[kernel](True), learn_landmarks=True).fit(X)
    layer(X).sum().backward()
    torch.optim.Adam(layer.parameters(), 0.1).step()
    return layer


def frozen(kernel="gaussian"):
    return trained(kernel).requires_grad_(False)


def edited():
    layer = fitted()
    layer.kernel.bandwidth = 0.05  # which calls for another route to the distances
    layer.landmarks.data.copy_(X[:6] + 0.01)
    return layer


class SideBySide(nn.Module):
    """One graph for many layers, since it is the graph that takes the time."""

    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.ModuleList(layers)

    def forward(self, x):
        return torch.cat([layer(x) for layer in self.layers], -1)


def compiled(model, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(model, fullgraph=True, backend=backend)


def program(model, strict=False):
    # torch 2.6 cannot slice a dimension without a bound, as SEED does.
    shapes = ({0: torch.export.Dim("n", max=None if RECENT else 2**40)},)
    return torch.export.export(model, (X,), dynamic_shapes=shapes, strict=strict)


def exported(model):
    return program(model).module()


def traced(model):
    return torch.jit.trace(model, X)


def in_onnxruntime(model):
    runtime = pytest.importorskip("onnxruntime")
    options = {"dynamo": True, "dynamic_shapes": ({0: torch.export.Dim("n")},), "verbose": False}
    proto = torch.onnx.export(model.eval(), (X,), **options).model_proto
    session = runtime.InferenceSession(proto.SerializeToString())
    return lambda x: session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]


@pytest.mark.parametrize("convert", [exported, traced, in_onnxruntime, vmap])
def test_every_kernel_in_every_state(convert):
    model = SideBySide(*(make(k) for k in KERNELS for make in (fitted, refreshed, frozen)))
    expected = copy.deepcopy(model)(X[:11])
    close(convert(model)(X[:11]), expected, 2e-5)


def test_every_kernel_in_every_state_compiled():
    model = SideBySide(*(make(k) for k in KERNELS for make in (fitted, frozen)))
    graph = compiled(model, "eager")
    close(graph(X), copy.deepcopy(model)(X), 2e-5)
    for layer in model.layers:
        layer.refresh(X[10:])
    close(graph(X), model(X), 2e-5)


@pytest.mark.parametrize("convert", [exported, traced, in_onnxruntime, vmap])
def test_layers_that_still_learn_or_were_edited(convert):
    # The ONNX exporter of torch 2.6 does not make itself known, and so needs a frozen layer.
    model = SideBySide(trained() if RECENT or convert is not in_onnxruntime else frozen(), edited())
    expected = copy.deepcopy(model)(X[:11])
    close(convert(model)(X[:11]), expected, 2e-5)


@pytest.mark.parametrize("convert", [exported, in_onnxruntime])
def test_a_frozen_layer_that_was_edited_as_the_root_module(convert):
    layer = NystromFeatures(3, 4, learn_landmarks=True).fit(X).requires_grad_(False)
    layer.landmarks.add_(0.1)
    expected = copy.deepcopy(layer)(X[:11])
    close(convert(layer)(X[:11]), expected, 2e-5)


def test_make_fx_records_a_batch_that_the_compiled_core_would_take():
    layer, many = fitted(), X.repeat(10, 1)
    close(make_fx(layer)(many)(2 * many), layer(2 * many), 1e-5)


def test_a_strict_export_after_freezing():
    layer = frozen()
    close(program(layer, strict=True).module()(X[:11]), layer(X[:11]), 1e-5)


def test_a_compiled_layer_follows_freezing_back_and_forth():
    layer = trained()
    graph, optimizer = compiled(layer, "eager"), torch.optim.SGD(layer.parameters(), 0.01)
    for _ in range(2):
        layer.requires_grad_(True)
        graph(X).sum().backward()
        optimizer.step()
        layer.requires_grad_(False)
        close(graph(X), copy.deepcopy(layer)(X), 1e-5)


@pytest.mark.parametrize("make", [fitted, trained])
def test_a_compiled_layer_follows_refreshes_and_has_gradients(make):
    layer = make()
    layer.reset_parameters()
    graph, batch = compiled(layer), X.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="not fitted"):
        graph(batch)
    for data in (X, 2 * X[:5]):
        layer.refresh(data)
        close(graph(batch), layer(X), 1e-5)
    close(*(torch.autograd.grad(each(batch).sum(), batch)[0] for each in (graph, layer)), 1e-5)


@pytest.mark.parametrize("convert", [exported, traced, lambda model: vmap(model)(X)])
@pytest.mark.parametrize("kind", [NystromFeatures, SEED])
def test_nothing_unfitted_is_converted(kind, convert):
    with pytest.raises(RuntimeError, match="not fitted"):
        convert(kind(3, 6))


@pytest.mark.parametrize("convert", [lambda m: compiled(m, "eager"), exported, traced, vmap])
def test_seed(convert):
    seed = SEED(3, 6, 2, kernel="gaussian").fit(X)
    close(convert(seed)(X[:11]), seed(X[:11]), 1e-5)


@pytest.mark.parametrize("make", [fitted, frozen, trained])
def test_vmap_over_stacked_states(make):
    layers = [make().refresh(data) for data in (X, 2 * X, X[:4])]
    outputs = vmap(lambda *state: functional_call(layers[0], state, X))(*stack_module_state(layers))
    close(outputs, torch.stack([layer(X) for layer in layers]), 1e-5)


def test_per_row_gradients_and_forward_mode():
    layer = trained().double()
    parameters, x = dict(layer.named_parameters()), X[:3].double()

    def loss(parameters, row):
        return functional_call(layer, parameters, row).square().sum()

    found = vmap(torch.func.grad(loss), (None, 0))(parameters, x)["landmarks"]
    expected = [torch.autograd.grad(loss(parameters, row), layer.landmarks)[0] for row in x]
    close(found, torch.stack(expected), 1e-9)
    plain = {name: each.detach() for name, each in parameters.items()}
    close(torch.func.jacfwd(loss)(plain, x[0])["landmarks"], expected[0], 1e-9)
