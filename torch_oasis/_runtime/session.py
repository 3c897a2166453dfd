"""The setting of every fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from .comm import Comm, Group
from .precision import fitting


@contextmanager
def session(group: Group) -> Iterator[Comm]:
    """No autograd, and one rank's failure is every rank's."""
    comm = Comm(group)
    with fitting(), comm.shared_failure():
        yield comm
