"""The simulated accelerator refuses and counts what a real one would."""

import copy
from unittest import mock

import pytest
import torch
from accelerator import simulated
from oracles import close, normal

from torch_oasis._runtime.comm import Comm
from torch_oasis._runtime.devices import factorise, move


def test_operands_from_both_sides_are_refused():
    with simulated("cuda") as gpu:
        host = torch.ones(3)
        there = host.to(gpu.device)
        assert (there * torch.tensor(2.0))[torch.tensor([0])].device == gpu.device
        assert copy.deepcopy(there).device == there.new_zeros(2).device == gpu.device
        assert there.cpu().device == host.device
        for mistake in (lambda: there + host, lambda: host[there.long()], there.numpy):
            with pytest.raises((RuntimeError, TypeError), match="same device|NumPy"):
                mistake()


def test_mps_lacks_float64_and_some_operations():
    with simulated("mps") as gpu:
        there = torch.eye(2, device=gpu.device)
        for mistake in (
            there.double,
            there.to_sparse_csr,
            lambda: there.to("cpu", torch.float64),
            lambda: torch.ones(2).double().to(gpu.device),
            lambda: torch.linalg.eigh(there),
        ):
            with pytest.raises((TypeError, NotImplementedError), match="MPS has no"):
                mistake()


def test_transfers_are_counted():
    with simulated("cuda") as gpu:
        model = torch.nn.Linear(3, 2).to(gpu.device)
        x = torch.ones(4, 3).to(gpu.device)
        assert gpu.uploads.total() == 3
        model(x)[1:, 0].clamp(min=0).max().backward()
        assert model.weight.grad.device == gpu.device
        assert not gpu.reads
        assert x.sum() > 0 and x.tolist() and len(x[x > 0]) and len(x.cpu())
        assert gpu.reads.total() == 4


def test_moves_and_factorisations_work_on_any_device(device):
    x = normal(5, 5).requires_grad_()
    matrix = move(x @ x.T, device)
    values, vectors = factorise(torch.linalg.eigh, matrix)
    assert values.device == vectors.device == device
    close(vectors * values @ vectors.T, x @ x.T, 1e-5)
    move(values, torch.device("cpu"), torch.float64).sum().backward()
    close(x.grad, 2 * x, 1e-5)


def test_nccl_sends_from_the_bound_gpu_or_else_the_datas(ranks):
    def body(rank, group):
        def chosen(bound, data):
            group.bound_device_id = bound
            return str(Comm(group, torch.device(data)).device)

        nccl = mock.patch("torch.distributed.get_backend_config", return_value="cuda:nccl")
        with simulated("cuda"), nccl:
            bound = chosen(torch.device("cuda:3"), "cuda:1")
            found = [bound, chosen(None, "cuda:1"), chosen(None, "cuda"), chosen(None, "cpu")]
        return [*found, chosen(None, "cuda:1")]

    assert ranks.run(1, body) == [["cuda:3", "cuda:1", "cuda:0", "cuda:0", "cpu"]]


def test_xccl_sends_from_an_intel_gpu(ranks):
    def body(rank, group):
        xccl = mock.patch("torch.distributed.get_backend_config", return_value="xpu:xccl")
        with xccl, mock.patch("torch.xpu.current_device", return_value=2):
            return [str(Comm(group, torch.device(data)).device) for data in ("xpu:1", "cpu")]

    assert ranks.run(1, body) == [["xpu:1", "xpu:2"]]
