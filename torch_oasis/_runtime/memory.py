"""How much memory there is, and how to get it quickly."""

import os
from collections.abc import Iterator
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


def free_host_memory(root: Path | str = "", neighbours: int = 1) -> int:
    """This process's share of the host's free bytes, within its cgroup's limits and its own."""
    shared = _number(f"{root}/proc/meminfo", "MemAvailable:")
    if shared is None:
        import psutil  # a dependency on every system but Linux

        return int(psutil.virtual_memory().available) // neighbours
    shared *= 1024
    share = min([shared, *_room_in_cgroups(root, shared)]) // neighbours
    return max(min([share, *_room_under_ulimits(root)]), 0)


def _room_in_cgroups(root: Path | str, plenty: int) -> Iterator[int]:
    """What each enclosing container or Slurm job has left, if that may be less than `plenty`."""
    groups = {""}
    for line in _read(f"{root}/proc/self/cgroup").splitlines():
        parts = line.split(":", 2)[2].strip("/").split("/")
        groups |= {"/".join(parts[: depth + 1]) for depth in range(len(parts))}
    for group, (controller, limit, usage, prefix) in product(groups, _CGROUP_FILES):
        folder = f"{root}/sys/fs/cgroup/{controller}/{group}"
        most = _number(f"{folder}/{limit}")  # None if it is absent, or "max"
        used = None if most is None else _number(f"{folder}/{usage}")
        if most is None or used is None or most - used >= plenty:
            continue
        caches = ("inactive_file", "active_file")  # cached files make way on demand
        cached = sum(_number(f"{folder}/memory.stat", prefix + each) or 0 for each in caches)
        yield most - used + cached


def _room_under_ulimits(root: Path | str) -> Iterator[int]:
    for name, counted in _ULIMITS.items():
        most = _number(f"{root}/proc/self/limits", name)
        used = None if most is None else _number(f"{root}/proc/self/status", counted)
        if most is not None and used is not None:
            yield most - 1024 * used


def _number(path: str, label: str = "") -> int | None:
    """The whole number that follows a label at the start of a line, if there is one."""
    _, found, rest = f"\n{_read(path)}".partition(f"\n{label}")
    words = rest.split(maxsplit=1)
    return int(words[0]) if found and words and words[0].isdecimal() else None


def _read(path: str) -> str:
    """A small file's text, or none. Every fit reads a dozen, and `pathlib` would take 2 ms."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        return ""
    try:
        return os.read(descriptor, 1 << 16).decode(errors="replace")
    except OSError:
        return ""
    finally:
        os.close(descriptor)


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
