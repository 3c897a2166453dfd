"""The layer under wrappers that put other tensors in the place of its parameters."""

import copy
import importlib
from typing import Generic, TypeVar

import pytest
import torch
from oracles import close, normal
from torch import nn
from torch.nn.utils import parametrize

from torch_oasis import SEED, KernelHead, NystromFeatures, kernels

X = normal(60, 3, dtype=torch.float32)


def learning(landmarks):
    kernel = kernels.Gaussian(learnable=True)
    return NystromFeatures(3, 8, kernel, learn_landmarks=landmarks).fit(X)


def trained_outputs(module, run):
    """The outputs of an evaluation after each of two steps."""
    optimizer, outputs = torch.optim.SGD(module.parameters(), 0.1), []
    for _ in range(2):
        optimizer.zero_grad()
        run(X).square().mean(0).sum().backward()
        optimizer.step()
        with torch.no_grad():
            outputs.append(run(X))
    return torch.stack(outputs)


@pytest.mark.parametrize(
    "make",
    [
        lambda: learning(False),
        lambda: learning(True),
        lambda: KernelHead(3, 2, 8).fit(X),
        lambda: KernelHead(3, 2, 8, kernels.Matern(learnable=True), learn_landmarks=True).fit(X),
        lambda: SEED(3, 8, 2, kernel=kernels.Gaussian(learnable=True)).fit(X),
    ],
)
def test_the_replicas_of_data_parallel_train(make, monkeypatch):
    def broadcast(tensors, devices, detach):  # the real one needs a GPU
        return [[each.detach() if detach else each.clone() for each in tensors]]

    def replicated(x):
        (replica,) = replication.replicate(module, [0], detach=not torch.is_grad_enabled())
        return replica(x)

    replication = importlib.import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(replication, "_broadcast_coalesced_reshape", broadcast)
    module = make()
    plain = copy.deepcopy(module)
    close(trained_outputs(module, replicated), trained_outputs(plain, plain), 1e-4)


@pytest.mark.parametrize("landmarks", [False, True])
def test_a_fitted_layer_trains_under_the_first_fsdp(ranks, landmarks):
    def body(rank, group):
        from torch.distributed.fsdp import FullyShardedDataParallel

        model = FullyShardedDataParallel(learning(landmarks), group, device_id=torch.device("cpu"))
        return trained_outputs(model, model)

    plain = learning(landmarks)
    close(ranks.run(2, body)[0], trained_outputs(plain, plain), 1e-4)


def test_parametrized_landmarks():
    layer, plain = learning(True), learning(True)
    parametrize.register_parametrization(layer, "landmarks", nn.Tanh())
    plain.landmarks.data.tanh_()
    close(layer(X), plain(X), 1e-5)
    with torch.no_grad():
        close(layer(X), plain(X), 1e-5)


def test_a_kernel_may_have_other_base_classes():
    class Mine(kernels.Kernel, Generic[TypeVar("T")]):
        def forward(self, x, y):
            return x @ y.T

    assert NystromFeatures(3, 8, Mine[int]()).fit(X).rank == 3
