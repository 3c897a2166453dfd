"""Outputs follow the parameters and buffers, whatever other people's code does to them."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from accelerator import simulated
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, gaussian, gram, normal, nystrom
from torch import nn
from torch.utils import checkpoint
from torch.utils.data import DataLoader
from training import trainer

from torch_oasis import SEED, KernelHead, KernelRidgeClassifier, NystromFeatures, kernels
from torch_oasis._layer.checksum import Sources
from torch_oasis._native import bit_sums
from torch_oasis._runtime.integers import Integers, from_bytes

X = normal(256, 3, dtype=torch.float32)
LABELS = torch.arange(256) % 30 * 7
MATRIX = torch.exp(-torch.cdist(X, X))
aten = torch.ops.aten


def learnable(kind=kernels.Gaussian):
    return NystromFeatures(3, 8, kind(learnable=True), learn_landmarks=True)


def factorisations(call):
    with torch.profiler.profile() as profile:
        call()
    return sum("cholesky" in event.name for event in profile.events())


@given(st.lists(st.integers(-(2**63), 2**63 - 1)))
def test_any_integers_survive_a_long_average(values):
    stored = Integers().encode(torch.tensor(values, dtype=torch.int64))
    average = stored.clone()
    for _ in range(100):
        average = 0.999 * average + 0.001 * stored
    assert from_bytes(average).tolist() == from_bytes(stored.bfloat16()).tolist() == values


def through_data(module):
    for buffer in module.buffers():
        buffer.data.copy_(0.9 * buffer + 0.1 * buffer)


def through_the_state_dict(module):
    state = module.state_dict()
    module.load_state_dict({key: (0.9 * v + 0.1 * v).to(v.dtype) for key, v in state.items()})


@pytest.mark.parametrize("average", [through_data, through_the_state_dict])
def test_averaging_a_state_with_itself_changes_nothing(average):
    layer = NystromFeatures(256, 40, "precomputed").fit(MATRIX)
    model = KernelRidgeClassifier(NystromFeatures(3, 20), 0.1, exact=True)
    model.fit(X.relu().to_sparse(), LABELS + 2**60)
    seed = SEED(3, 8, 2).fit(X, LABELS)

    def integers():
        return torch.cat([layer.indices, model.predict(X), seed.indices, seed.labels])

    features, before = layer(MATRIX), integers()
    for module in [layer, model, seed] * 5:
        average(module)
    close(layer(MATRIX), features, 1e-4)
    assert torch.equal(integers(), before)


@pytest.mark.skipif(not hasattr(pl.callbacks, "EMAWeightAveraging"), reason="an older Lightning")
def test_lightnings_averaging_keeps_the_labels():
    class Holder(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear = nn.Linear(3, 1)
            self.ridge = KernelRidgeClassifier(NystromFeatures(3, 100)).fit(X, LABELS)

        def training_step(self, x):
            return self.linear(x).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.linear.parameters(), 0.01)

    model = Holder()
    expected = model.ridge.predict(X)
    trainer(pl.callbacks.EMAWeightAveraging(decay=0.9)).fit(model, DataLoader(X, 64))
    assert torch.equal(model.ridge.predict(X), expected)


def test_the_mean_of_two_trained_layers_gets_a_projection_of_its_own():
    layers = [NystromFeatures(3, 8, kernels.Gaussian(1.0)).set_landmarks(k * X[:8]) for k in (1, 2)]
    first, second = (layer.state_dict() for layer in layers)
    for key, tensor in first.items():
        tensor.data.lerp_(second[key], 0.5)
    rows = torch.cat([1.5 * X[:8], X])
    close(gram(layers[0](rows)), nystrom(gaussian(rows, rows, 1.0), list(range(8))), 1e-4)


@pytest.mark.parametrize("offset", [0, 1000])
def test_buffers_that_arrive_on_a_device_unannounced(offset):
    sender = NystromFeatures(3, 8).fit(2 * X + offset)
    with simulated("cuda") as gpu:
        layer = NystromFeatures(3, 8).to(gpu.device).fit(X)
        layer(X)
        for own, sent in zip(layer.buffers(), sender.buffers(), strict=True):
            own.data.copy_(sent)  # as under DDP, no version counter moves
        found = layer(X + offset).cpu()
    close(found, sender(X + offset), 1e-4)


@pytest.mark.parametrize("make", [lambda: NystromFeatures(3, 8), learnable])
def test_a_call_leaves_no_tensor_outside_the_state(make):
    layer = make().fit(X)
    with torch.no_grad():
        layer(X[:5])
    assert [name for name, _ in layer.named_buffers() if name not in layer.state_dict()] == []
    tables = ("_parameters", "_buffers", "_modules")
    assert "tensor(" not in repr([each for name, each in vars(layer).items() if name not in tables])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_core_and_torch_have_one_checksum(dtype):
    if bit_sums([X]) is None:
        pytest.skip("no compiled core")
    kernel = kernels.Diffusion(kernels.Matern([1.0, 2.0, 3.0], learnable=True))
    layer = NystromFeatures(3, 37, kernel, learn_landmarks=True).fit(X.to(dtype))
    sources = Sources.of(layer.kernel, layer.landmarks, layer.used)
    assert sources.quick_checksum() == sources.checksum_in_torch() == layer.checksum


def test_offloaded_parameters():
    from accelerate import cpu_offload

    head = KernelHead(3, 2, 8, kernels.Gaussian(learnable=True)).fit(X)
    head.layer.kernel.log_factor.data += 0.3
    expected = copy.deepcopy(head)(X)
    cpu_offload(head, torch.device("cpu"))
    for rows in (256, 5):
        close(head(X[:rows]), expected[:rows], 1e-4)


@pytest.mark.parametrize("saved", [aten.mul.Tensor, aten.mm.default, aten.add.Tensor])
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("kind", [kernels.Gaussian, kernels.Matern, kernels.Laplacian])
def test_selective_checkpointing_after_a_load_and_an_edit(kind, learn, saved):
    layer = NystromFeatures(3, 8, kind(learnable=learn))
    layer.load_state_dict(NystromFeatures(3, 8, kind(learnable=learn)).fit(X).state_dict())
    x = X.clone().requires_grad_()

    def contexts():
        return checkpoint.create_selective_checkpoint_contexts([saved])

    for _ in range(2):
        features = checkpoint.checkpoint(layer, x, use_reentrant=False, context_fn=contexts)
        close(*(torch.autograd.grad(each.sum(), x)[0] for each in (features, layer(x))), 1e-4)
        layer.landmarks.data += 0.1


def test_layers_that_share_a_kernel_each_fit_a_bandwidth():
    kernel = kernels.Gaussian(learnable=True)
    first = NystromFeatures(3, 8, kernel).fit(X)
    expected = first(X)
    second = NystromFeatures(3, 8, kernel).fit(10 * X)
    close(first(X), expected, 0)
    close(second.kernel.bandwidth, 10 * first.kernel.bandwidth, 1e-6)
    assert first.kernel is kernel
    assert list(nn.Sequential(first, second).parameters()) == [kernel.log_factor]


@pytest.mark.parametrize("backend", [None, "aot_eager"])
def test_a_frozen_layer_factorises_once_for_each_change(backend):
    if backend and torch.__version__ < "2.13":
        pytest.skip("an older torch factorises in each compiled call")
    layer = learnable().fit(X).requires_grad_(False)
    torch.compiler.reset()
    run = torch.compile(layer, fullgraph=True, backend=backend) if backend else layer
    run(X)
    for _ in range(2):
        layer.landmarks.data += 0.1
        expected = copy.deepcopy(layer)(X)
        assert factorisations(lambda: run(X)) > 0
        assert factorisations(lambda: run(X)) == 0
        close(run(X), expected, 1e-4)
