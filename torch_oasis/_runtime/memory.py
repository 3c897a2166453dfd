"""How much memory there is, and how to get it quickly."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_SAFE_SHARE = 0.7
_HUGE = 4 << 20  # bytes from which NumPy asks for huge pages
_CACHE_LINE = 64
_SMALL = 32 << 20  # bytes that any machine is taken to have free
_UNKNOWN = 4 << 30
_CGROUP_FILES = (  # folder, limit, usage, and the line of memory.stat that can be reclaimed
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def default_limit(device: torch.device, neighbours: int = 1) -> int:
    """A safe share of the free memory, for one of `neighbours` ranks on this host."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(_SAFE_SHARE * (torch.cuda.mem_get_info(device)[0] + cached))
    # torchrun's count covers the host's ranks that are outside the group.
    neighbours = max(neighbours, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return int(_SAFE_SHARE * free_host_memory() / neighbours)


def free_host_memory(root: Path = Path("/")) -> int:
    """Free bytes on the host, within the limits of this process's container or Slurm job."""
    try:
        free = 1024 * _field(root / "proc/meminfo", "MemAvailable:")
    except (OSError, LookupError):
        free = _UNKNOWN
        with suppress(AttributeError, ValueError, OSError):
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[2].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        for controller, limit, usage, reclaimable in _CGROUP_FILES:
            folder = root / "sys/fs/cgroup" / controller / group
            with suppress(OSError, ValueError, LookupError):  # absent, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                free = min(free, room + _field(folder / "memory.stat", reclaimable))
    return max(free, 0)


def _field(path: Path, name: str) -> int:
    return int(dict(line.split()[:2] for line in path.read_text().splitlines())[name])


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
    if device.type != "cpu" or size < _HUGE:
        return torch.zeros(rows, columns, dtype=dtype, device=device)
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
    # Detached, since autograd restricts what may be done to a view.
    return torch.from_numpy(aligned).view(dtype).view(rows, columns).detach()
