"""The core as a guest in a process: its setting, threads, forks and signals."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch

from torch_oasis import _native
from torch_oasis._native.core import VARIABLE, WIDTHS, chosen_width

built = pytest.mark.skipif(not WIDTHS, reason="the core is not built")


def test_the_variable_limits_the_width(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    assert chosen_width() == next(iter(WIDTHS), None)
    monkeypatch.setenv(VARIABLE, "AVX2")
    assert chosen_width() == next((name for name in WIDTHS if name != "avx512"), None)
    monkeypatch.setenv(VARIABLE, "off")
    assert _native.describe().startswith("torch operations")
    monkeypatch.setenv(VARIABLE, "sse")
    with pytest.raises(ValueError, match=f"{VARIABLE} is 'sse'.*avx512, avx2, plain, off"):
        _native.describe()


@built
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_widths_are_those_of_the_processor():
    flags = Path("/proc/cpuinfo").read_text().split()
    expected = [name for name, flag in (("avx512", "avx512vl"), ("avx2", "avx2")) if flag in flags]
    assert list(WIDTHS) == [*expected, "plain"]


@built
def test_python_threads_can_share_the_core():
    left, right = torch.ones(300, 200), torch.ones(200, 100)
    totals = torch.zeros(4, 300, 100)

    def work(total):
        for _ in range(20):
            assert _native.add_product(total, left, right, 1, lower=False)

    threads = [threading.Thread(target=work, args=[total]) for total in totals]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (totals == 4000).all()


GUEST = """
import os, signal, threading, time, torch
from torch_oasis import NystromFeatures, kernels
from torch_oasis.kernels._expansion import Expansion

def threads():
    return len(os.listdir("/proc/self/task"))

x = torch.randn(3000, 20)
torch.set_num_threads(1)
before, layer = threads(), NystromFeatures(20, 50).fit(x)
expected = layer(x)
assert threads() == before

torch.set_num_threads(3)
expansion, sums = Expansion(layer.kernel, x[:50], x[:50]), torch.empty(2, 3000, 20)
expansion(x, sums[0])
assert threads() >= before + 2

loader = torch.utils.data.DataLoader(
    [x, x], None, num_workers=2, collate_fn=layer, multiprocessing_context="fork", timeout=60
)
assert [torch.equal(features, expected) for features in loader] == [True, True]
if not (child := os.fork()):  # unlike a DataLoader's worker, this child asks for three threads
    expansion(x, sums[1])
    os._exit(int((sums[0].numpy() != sums[1].numpy()).any()))
assert os.waitpid(child, 0)[1] == 0

# Minutes of work in one call. Another thread can only see it begin if the GIL is released.
points, out = torch.randn(100_000, 16), torch.zeros(10_000_000, 1)
expansion, first = Expansion(kernels.Gaussian(4.0), points, points[:, :1].abs()), out.numpy()[0]

def interrupt():
    while not first[0]:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt).start()
try:
    expansion(points[:1].expand(len(out), -1), out)
except KeyboardInterrupt:
    print("interrupted with rows left:", bool(out[-1] == 0))

class Lingering:  # so that the thread below asks for the GIL while Python shuts down
    def __del__(self, sleep=time.sleep):
        sleep(0.5)

lingering, first[0] = Lingering(), 0
rows = points[:1].expand(len(out), -1)
threading.Thread(target=expansion, args=(rows, out), daemon=True).start()
while not first[0]:
    time.sleep(0.01)
"""


@built
@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc, and forks")
def test_it_follows_torchs_threads_survives_forks_and_heeds_ctrl_c():
    environment = {name: value for name, value in os.environ.items() if name != VARIABLE}
    output = subprocess.check_output(
        [sys.executable, "-c", GUEST], text=True, timeout=200, env=environment
    )
    assert output == "interrupted with rows left: True\n"
