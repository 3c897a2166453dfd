"""The default limit follows the memory that is really available."""

import resource
import sys
from pathlib import Path

import psutil
import pytest

from torch_oasis._runtime.memory import free_host_memory


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("job", "memory.max", "memory.current", ""),
        ("job/step", "memory.high", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_container_limits_hold_and_cached_files_count_as_free(folder, limit, usage, prefix):
    write({"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB\n"})
    write({"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/step/memory.max": "max"})
    assert free_host_memory(Path()) == 8000 * 1024
    caches = f"anon 900\n{prefix}inactive_file 500\n{prefix}active_file 1500\n"
    files = {limit: "5000", usage: "3000", "memory.stat": caches}
    write({f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()})
    assert free_host_memory(Path()) == 4000
    assert free_host_memory(Path(), neighbours=2) == 2000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimits_hold(ranks, kind, used):
    def body(rank, group):
        which, room = getattr(resource, kind), 300 << 20
        before = resource.getrlimit(which)
        resource.setrlimit(which, (getattr(psutil.Process().memory_info(), used) + room, before[1]))
        try:
            return free_host_memory() / room
        finally:
            resource.setrlimit(which, before)

    assert ranks.run(1, body) == [pytest.approx(1, abs=0.1)]


def test_a_system_without_proc_is_asked(monkeypatch):
    figures = psutil.virtual_memory()._replace(available=12345)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: figures)
    assert free_host_memory(Path()) == 12345
