import os

# Test files run side by side, and so do the ranks that they start.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"

import numpy as np
import pytest
import torch
from accelerator import simulated
from hypothesis import settings
from ranks import Ranks

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--device", help='a real device, such as "cuda" or "mps", in place of the simulated ones'
    )


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        real = metafunc.config.getoption("--device")
        names = [real] if real else ["simulated cuda", "simulated mps"]
        metafunc.parametrize("device", names, indirect=True)


@pytest.fixture
def device(request):
    """An accelerator: each simulated one in turn, or the real one that `--device` names."""
    if request.param.startswith("simulated"):
        with simulated(request.param.split()[1]) as accelerator:
            yield accelerator.device
    else:
        yield torch.zeros(0, device=request.param).device


@pytest.fixture(params=["cpu", "meta"])
def any_default_device(request):
    """With "meta" as the default, a tensor made without a device cannot meet the CPU inputs."""
    with torch.device(request.param):
        yield


@pytest.fixture(scope="session")
def abalone():
    from sklego.datasets import load_abalone

    frame = load_abalone(as_frame=True).drop(columns="sex")
    return torch.from_numpy(np.array(frame, dtype=np.float64))


@pytest.fixture(scope="session")
def ranks():
    """Three worker processes, started once."""
    workers = Ranks(3)
    yield workers
    workers.close()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
