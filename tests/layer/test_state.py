"""The state through deferred initialisation, averaging, sharding and files."""

import copy
from pathlib import Path

import pytest
import torch
from oracles import close, normal
from ranks import needs_fsdp
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_oasis import SEED, KernelEigen, NystromFeatures, kernels

X = normal(60, 3, dtype=torch.float32)
LABELS = torch.tensor([3, 10, 2**40 + 7]).repeat(20)
MAKERS = [
    lambda: NystromFeatures(3, 8),
    lambda: NystromFeatures(3, 8, kernels.Gaussian(0.7, learnable=True), learn_landmarks=True),
    lambda: NystromFeatures(3, 8, kernels.Diffusion(kernels.Laplacian([1.0, 2.0, 3.0]))),
    lambda: SEED(3, 8, 2, kernel=kernels.Matern(0.9)),
]


def same_state(module, other):
    torch.testing.assert_close(
        module.state_dict(), other.state_dict(), rtol=0, atol=0, equal_nan=True
    )


def on_meta_by_default(make):
    with torch.device("meta"):
        return make()


@pytest.mark.parametrize("make", MAKERS)
def test_reset_parameters_gives_a_new_module(make):
    module = make().fit(X, LABELS).refresh(2 * X, LABELS)
    for parameter in module.parameters():
        parameter.data += 1
    module(X)
    module.reset_parameters()
    same_state(module, make())
    with pytest.raises(RuntimeError, match="not fitted"):
        module(X)
    close(module.fit(X)(X), make().fit(X)(X), 0)


@pytest.mark.parametrize("defer", [on_meta_by_default, lambda make: make().to("meta")])
@pytest.mark.parametrize("make", MAKERS)
def test_to_empty_leaves_an_unfitted_module_with_its_settings(make, defer):
    model = nn.Sequential(defer(make)).to_empty(device="cpu")
    same_state(model[0], make())
    source, assigned = make().fit(X), defer(make)
    assigned.load_state_dict(source.state_dict(), assign=True)
    close(assigned(X), source(X), 0)


def test_share_memory_reaches_all_the_state():
    layer = NystromFeatures(3, 5).fit(normal(20, 3))
    assert not any(each.is_shared() for each in layer.to("cpu").buffers())
    assert all(each.is_shared() for each in layer.share_memory().state_dict().values())


def test_a_layer_on_meta_gives_shapes():
    layer = NystromFeatures(3, 8, device="meta")
    assert layer(torch.empty(5, 2, 3, device="meta")).shape == (5, 2, 8)
    same_state(nn.utils.skip_init(NystromFeatures, 3, 8), NystromFeatures(3, 8))


def test_from_pretrained():
    transformers = pytest.importorskip("transformers")

    made_earlier = kernels.Gaussian(0.3)

    class Backbone(transformers.PreTrainedModel):
        config_class, makers = transformers.PretrainedConfig, ()

        def __init__(self, config):
            super().__init__(config)
            self.linear = nn.Linear(3, 3)
            self.parts = nn.ModuleList(make() for make in self.makers)
            self.post_init()

    class Extended(Backbone):
        makers = (MAKERS[0], MAKERS[1], MAKERS[3], lambda: NystromFeatures(3, 8, made_earlier))

    Backbone(transformers.PretrainedConfig()).save_pretrained("backbone")
    model = Extended.from_pretrained("backbone")
    for part, make in zip(model.parts, Extended.makers, strict=True):
        same_state(part, make())
        part.fit(X)
    model.save_pretrained("extended")
    for part, again in zip(model.parts, Extended.from_pretrained("extended").parts, strict=True):
        same_state(again, part)
        close(again(X), part(X), 0)


@pytest.mark.parametrize(
    "module",
    [
        lambda: SEED(3, 8, 2).fit(X, LABELS),
        lambda: NystromFeatures(3, 40).fit(X),
        lambda: NystromFeatures(60, 20, "precomputed").fit(torch.exp(-torch.cdist(X, X))),
    ],
)
@pytest.mark.parametrize("decay", [0.9, 0.999])
def test_averaging_leaves_fitted_state_whole(module, decay):
    module = module()
    average = AveragedModel(module, multi_avg_fn=get_ema_multi_avg_fn(decay), use_buffers=True)
    rows = X.repeat(1, module.in_features // 3)
    for look in (
        lambda: close(average.module.indices, module.indices, 0),
        lambda: close(average(rows), module(rows), 0),
        lambda: same_state(average.module, module),
        lambda: same_state(copy.deepcopy(average).module, module),
    ):
        for _ in range(3):
            average.update_parameters(module)
        look()


def test_integers_that_were_copied_in_stay():
    seed, other = SEED(3, 8, 2).fit(X), SEED(3, 8, 2).fit(X.flip(0))
    for name, value in seed.state_dict().items():
        value.copy_(other.state_dict()[name])
    for buffer in seed.buffers():  # as DDP does
        buffer.copy_(buffer.clone())
    same_state(seed, other)


def test_a_stale_state_is_noticed_when_it_comes_back():
    layer = MAKERS[1]().fit(X)
    layer.landmarks.data += 0.3
    stale = copy.deepcopy(layer.state_dict())
    with torch.no_grad():
        expected = layer(X)
        for name, value in layer.state_dict().items():
            value.data.copy_(stale[name])
        close(layer(X), expected, 0)


def test_a_refresh_between_forward_and_backward():
    layer, batch = NystromFeatures(3, 8, "polynomial").fit(X), X.clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(batch).sum(), batch)
    loss = layer(batch).sum()
    layer.refresh(2 * X[:20])
    close(torch.autograd.grad(loss, batch)[0], expected, 0)


@pytest.mark.parametrize("wrap", [lambda layer: layer, lambda layer: KernelEigen(layer, 2)])
def test_unused_slots_take_no_room_in_a_file(wrap):
    model = wrap(NystromFeatures(3, 1000)).fit(X[:12])
    model.save("model.pt")
    assert Path("model.pt").stat().st_size < 40_000
    same_state(type(model).load("model.pt"), model)


def test_training_resumes_from_the_first_release_and_its_scalar_bandwidth():
    stored = torch.load(Path(__file__).parents[1] / "fixtures/v1/resumable.pt", weights_only=True)
    layer = NystromFeatures(3, 6, kernels.Gaussian(learnable=True), learn_landmarks=True)
    optimizer = torch.optim.AdamW(layer.parameters())
    layer.load_state_dict(stored["layer"])
    optimizer.load_state_dict(stored["optimizer"])
    layer(stored["x"]).sum().backward()
    optimizer.step()
    close(layer(stored["x"]), stored["next"], 1e-5)
    assert [(each.ndim, each.dtype) for each in layer.kernel.parameters()] == [(1, torch.float32)]


@needs_fsdp
@pytest.mark.parametrize("alone", [False, True])
def test_fsdp2_trains_and_refreshes_as_one_process_does(ranks, alone):
    def run(rank, group):
        from torch.distributed.device_mesh import DeviceMesh
        from torch.distributed.fsdp import fully_shard

        torch.manual_seed(0)
        x = normal(60, 3)
        layer = NystromFeatures(3, 7, kernels.Gaussian(learnable=True), learn_landmarks=True)
        model = nn.Sequential(nn.Linear(3, 3), layer, nn.Linear(7, 1)).double()
        if group is not None:
            mesh, x = DeviceMesh.from_group(group, "cpu"), x.chunk(2)[rank]
            for part in (layer, model) if alone else (model,):
                fully_shard(part, mesh=mesh)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        layer.fit(x, group=group)
        for scale in (1.2, 0.9):
            for _ in range(2):
                optimizer.zero_grad()
                (model(x) - 1).square().mean().backward()
                optimizer.step()
            layer.refresh(scale * x, group=group, optimizers=[optimizer])
        with torch.no_grad():
            return torch.cat([layer.residuals(x)[:, None], model(x)], 1)

    close(torch.cat(ranks.run(2, run)), run(0, None), 1e-7)


def test_ddp_need_not_broadcast_the_buffers(ranks):
    def run(rank, group):
        torch.manual_seed(0)
        x, layer = normal(30, 3, seed=rank, dtype=torch.float32), MAKERS[1]()
        model = nn.Sequential(layer, nn.Linear(8, 1))
        ddp = nn.parallel.DistributedDataParallel(
            model, process_group=group, broadcast_buffers=False
        )
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(2):
            layer.refresh(x, group=group)
            ddp(x).square().mean().backward()
            optimizer.step()
        return model.state_dict()

    torch.testing.assert_close(*ranks.run(2, run), rtol=0, atol=0)


def test_a_stale_state_loaded_in_inference_mode():
    layer = MAKERS[1]().fit(X)
    layer.landmarks.data += 0.3
    layer.save("layer.pt")
    with torch.inference_mode():
        found = NystromFeatures.load("layer.pt")(X)
    close(found, layer(X), 1e-6)
