"""`refresh_landmarks` under DDP, FSDP2, Fabric and Accelerate, and beside the callback."""

import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from ranks import needs_fsdp
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler
from training import Launched, Net, accuracy, dataset, loader, trainer

from torch_oasis import KernelHead, NystromFeatures, kernels, refresh_landmarks
from torch_oasis.lightning import LandmarkRefresh

X, Y, _ = dataset().tensors


def network(learn=False):
    torch.manual_seed(0)
    head = KernelHead(8, 3, 12, kernels.Gaussian(learnable=learn), learn_landmarks=learn)
    return nn.Sequential(nn.Linear(4, 6), NystromFeatures(6, 8), head)


def loop(model, data, backward=torch.Tensor.backward):
    """Three refreshes, each followed by steps on the same rows on every rank."""
    optimizer = torch.optim.SGD(model.parameters(), 0.002, momentum=0.5)
    for _ in range(3):
        figures = refresh_landmarks(model, data, optimizers=[optimizer])
        assert list(figures) == ["1", "2"]
        for _ in range(2):
            optimizer.zero_grad()
            backward(nn.functional.cross_entropy(model(X), Y))
            optimizer.step()
        with torch.no_grad():
            outputs = model(X)
    return outputs


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("wrapper", ["ddp", pytest.param("fsdp", marks=needs_fsdp)])
def test_ranks_train_as_one_process_does(ranks, wrapper, learn):
    def body(rank, group):
        model = network(learn)
        if wrapper == "ddp":
            model = nn.parallel.DistributedDataParallel(model, process_group=group)
        else:
            mesh = torch.distributed.DeviceMesh.from_group(group, "cpu")
            for part in (model[0], model[2], model):
                fully_shard(part, mesh=mesh)
        return loop(model, X.tensor_split([24])[rank].split(24))  # one batch, and three

    first, second = ranks.run(2, body)
    assert torch.equal(first, second)
    close(first, loop(network(learn), loader()), 1e-3)
    assert (first.argmax(1) == Y).float().mean() > 0.9


def test_one_ranks_failure_is_raised_on_all(ranks):
    def body(rank, group):
        return refresh_landmarks(network(), [X[:, : 4 - rank]], group=group)

    for outcome in ranks.outcomes(2, body):
        assert "rank 1 failed" in str(outcome)


def test_a_sharded_model_needs_batches_on_every_rank(ranks):
    def body(rank, group):
        mesh = torch.distributed.DeviceMesh.from_group(group, "cpu")
        model = fully_shard(network(), mesh=mesh)
        return refresh_landmarks(model, [X] * rank)

    for outcome in ranks.outcomes(2, body):
        assert "rank 0 has no batch" in str(outcome)


@pytest.mark.parametrize("size", [1, 3])
def test_the_callback_chooses_the_same_landmarks(ranks, size):
    def body(rank, group):
        world = torch.distributed.group.WORLD
        called, by_hand = Net(lr=0), Net(lr=0)
        options = {"max_samples": 40, "seed": 3}
        ddp = {"devices": size, "strategy": "ddp", "plugins": [Launched()]} if size > 1 else {}
        trainer(LandmarkRefresh(None, **options), max_steps=1, **ddp).fit(called, loader())
        data = loader(sampler=DistributedSampler(dataset(), size, rank))
        refresh_landmarks(by_hand, data, group=world if size > 1 else None, **options)
        return called.layer.state_dict(), by_hand.layer.state_dict()

    for called, by_hand in ranks.run(size, body):
        assert called["used"] == 12
        torch.testing.assert_close(called, by_hand, rtol=0, atol=0)


class Sharded(Net):
    def __init__(self):
        super().__init__(lr=0.01)
        self.layer, self.head = nn.Identity(), KernelHead(6, 3, 12, learn_landmarks=True)

    def configure_model(self):
        for part in (self.encoder, self.head):
            fully_shard(part, mesh=self.device_mesh["data_parallel"])


@pytest.mark.parametrize("split", [pytest.param((3, 1), marks=needs_fsdp), (1, 3)])
def test_lightnings_model_parallel_strategy(ranks, split):
    def body(rank, group):
        model, strategy = Sharded(), pl.strategies.ModelParallelStrategy(*split)
        run = trainer(LandmarkRefresh(), devices=3, strategy=strategy, plugins=[Launched()])
        run.fit(model, loader(shuffle=True))
        return accuracy(model), model.head.layer.indices, run.logger.steps("landmarks/head/rank")

    for outcome in (outcomes := ranks.outcomes(3, body)):
        if split == (1, 3):
            assert "cannot serve tensor parallelism" in str(outcome)
        else:
            assert not isinstance(outcome, Exception), outcome
            assert outcome[0] > 0.9
            assert torch.equal(outcome[1], outcomes[0][1])
            assert outcome[2] == [0, 2, 4]


def test_fabric(ranks):
    def body(rank, group):
        from lightning_fabric import Fabric
        from lightning_fabric.plugins.environments import LightningEnvironment

        class Joined(LightningEnvironment):
            creates_processes_externally, local_rank = True, staticmethod(lambda: rank)

        fabric = Fabric(
            devices=3, accelerator="cpu", strategy="ddp", precision=64, plugins=Joined()
        )
        fabric.launch()
        model, data = fabric.setup(network()), fabric.setup_dataloaders(loader(shuffle=True))
        return loop(model, data, fabric.backward)

    for outputs in ranks.run(3, body):
        close(outputs, loop(network(), loader()), 1e-3)


def test_a_model_in_eval_mode_stays_so_inside_fabric():
    from lightning_fabric import Fabric

    model = network().eval()
    refresh_landmarks(Fabric(accelerator="cpu").setup(model), loader())
    assert not model.training


def test_accelerate():
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    model, data = accelerator.prepare(network(), DataLoader(dataset(), 24, shuffle=True))
    for _ in data:  # the wrapper tracks where the epoch stands
        outputs = loop(model, data, accelerator.backward)
        assert (data.iteration, data.end_of_dataloader) == (0, False)
        break
    assert (outputs.argmax(1) == Y).float().mean() > 0.9


def test_a_compiled_model():
    close(
        loop(torch.compile(network(), backend="eager"), loader()), loop(network(), loader()), 1e-3
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own, on import
def test_a_sharded_optimizer_forgets_moved_landmarks(ranks):
    def body(rank, group):
        from torch.distributed.optim import ZeroRedundancyOptimizer

        head = KernelHead(4, 3, 8, learn_landmarks=True).fit(X)
        optimizer = ZeroRedundancyOptimizer(head.parameters(), torch.optim.Adam, group)
        head(X).sum().backward()
        optimizer.step()
        state = optimizer.optim.state.get(head.layer.landmarks)
        before = state and bool(state["exp_avg"].any())
        refresh_landmarks(head, [X + 1], optimizers=[optimizer], group=group)
        return state and (before, bool(state["exp_avg"].any()))

    assert set(ranks.run(2, body)) == {None, (True, False)}
