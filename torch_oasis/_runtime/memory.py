"""How much memory there is, and how to get it quickly."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_SAFE_SHARE = 0.7
HUGE = 4 << 20  # bytes from which NumPy asks for huge pages
_CACHE_LINE = 64
_SMALL = 32 << 20  # bytes that any machine is taken to have free
_CGROUP_FILES = (  # folder, limit, usage, and the prefix of the lines in memory.stat
    ("", "memory.max", "memory.current", ""),
    ("", "memory.high", "memory.current", ""),  # above it, the kernel throttles the process
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_ULIMITS = {"Max address space": "VmSize:", "Max data size": "VmData:"}  # and what counts to each


def default_limit(device: torch.device, neighbours: int = 1) -> int:
    """A safe share of the free memory, for one of `neighbours` ranks on this host."""
    backend = getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "mem_get_info"):  # it has memory of its own
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(_SAFE_SHARE * (backend.mem_get_info(device)[0] + cached))
    # torchrun's count covers the host's ranks that are outside the group.
    neighbours = max(neighbours, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    free = free_host_memory(neighbours=neighbours)
    if device.type == "mps":  # it may use a part of the host's
        free = min(free, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    return int(_SAFE_SHARE * max(free, 0))


def free_host_memory(root: Path = Path("/"), neighbours: int = 1) -> int:
    """This process's share of the host's free bytes, within its cgroup's limits and its own."""
    try:
        shared = 1024 * _field(root / "proc/meminfo", "MemAvailable:")
    except (OSError, LookupError):
        import psutil  # a dependency on every system but Linux

        return int(psutil.virtual_memory().available) // neighbours
    share = min([shared, *_room_in_cgroups(root, shared)]) // neighbours
    return max(min([share, *_room_under_ulimits(root)]), 0)


def _room_in_cgroups(root: Path, plenty: int) -> Iterator[int]:
    """What each enclosing container or Slurm job has left, if that may be less than `plenty`."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[2].lstrip("/"))
            groups |= {own, *own.parents}
    for group, (controller, limit, usage, prefix) in product(groups, _CGROUP_FILES):
        folder = root / "sys/fs/cgroup" / controller / group
        try:
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
        except (OSError, ValueError):  # absent, or "max"
            continue
        if room >= plenty:
            continue
        for cache in ("inactive_file", "active_file"):  # cached files make way on demand
            with suppress(OSError, LookupError):
                room += _field(folder / "memory.stat", prefix + cache)
        yield room


def _room_under_ulimits(root: Path) -> Iterator[int]:
    with suppress(OSError, LookupError):
        for line in (root / "proc/self/limits").read_text().splitlines():
            found = re.match(r"(\D+?) +(\d+) ", line)
            if found and found[1] in _ULIMITS:
                used = 1024 * _field(root / "proc/self/status", _ULIMITS[found[1]])
                yield int(found[2]) - used


def _field(path: Path, name: str) -> int:
    lines = (line.split() for line in path.read_text(errors="replace").splitlines())
    return int({words[0]: words[1:] for words in lines if words}[name][0])


def require(needed: float, limit: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, work that cannot fit."""
    if needed > limit:
        raise MemoryError(
            f"{what} needs {readable(needed)} of memory, but the limit is {readable(limit)}; "
            f"{remedy}."
        )


def require_free(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """`require` within the default limit. Asking the system takes longer than a small request."""
    if needed > _SMALL:
        require(needed, default_limit(device), what, remedy)


def readable(size: float) -> str:
    """A byte count in the unit that suits it."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.4g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def zeros(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A zero matrix that is quick to fill, however large.

    NumPy asks the system for huge pages, so that first touch is about three times as fast, and
    takes them ready zeroed. Unlike torch it does not align to cache lines, so we do.
    """
    size = rows * columns * dtype.itemsize
    if device.type != "cpu" or size < HUGE:
        return torch.zeros(rows, columns, dtype=dtype, device=device)
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
    # Detached, since autograd restricts what may be done to a view.
    return torch.from_numpy(aligned).view(dtype).view(rows, columns).detach()
