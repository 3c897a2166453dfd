"""Work that all the ranks of a group do together, such as a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .comm import Comm, Group
from .precision import fitting


@contextmanager
def collective(group: Group, device: torch.device | None = None) -> Iterator[Comm]:
    """No autograd, and one rank's failure is every rank's. `device` is where the work is done."""
    comm = Comm(group, device)
    with fitting(), comm.shared_failure():
        yield comm
