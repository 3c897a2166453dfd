"""The processes that torchrun starts."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from .._runtime import checks
from .._runtime.collective import collective
from .._runtime.comm import Comm, Group, LostContact


@contextmanager
def joined(device: torch.device, timeout: int) -> Iterator[Comm]:
    """Work with all ranks, or alone."""
    with (
        _group(device, checks.count("--timeout", timeout)) as group,
        collective(group, device) as comm,
    ):
        if comm.rank:
            warnings.simplefilter("ignore", UserWarning)  # the first rank gives the same notes
        yield comm


@contextmanager
def _group(device: torch.device, timeout: int) -> Iterator[Group]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    backend = "nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    except dist.DistError as error:
        raise LostContact(
            f"The ranks did not all meet within {timeout} s; check that each one was started and "
            f"can reach the first, or raise --timeout. ({error})"
        ) from error
    try:
        yield dist.group.WORLD
    finally:
        if torch.__version__ < "2.8":
            # There, freeing a group joins gloo's threads without releasing the GIL, which they
            # need to drop their last tensors (pytorch#154976). So let them finish first.
            time.sleep(0.2)
        dist.destroy_process_group()
