"""Clear what optimizers remember of a parameter's rows, once those have been replaced."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.optim import Optimizer

from .sharding import overwrite, whole
from .wrappers import unwrapped


@contextmanager
def forgetting_moved_rows(
    parameters: list[Tensor], optimizers: Iterable[Optimizer]
) -> Iterator[None]:
    """Clear the gradient and the optimizers' state of each row that changes within the block."""
    optimizers = [unwrapped(each) for each in optimizers]
    before = [whole(each).detach().clone() for each in parameters]
    yield
    for parameter, old in zip(parameters, before, strict=True):
        _forget(parameter, (whole(parameter) != old).any(1), optimizers)


def _forget(parameter: Tensor, rows: Tensor, optimizers: Iterable[Optimizer]) -> None:
    if parameter.grad is not None:
        _fill_rows(parameter.grad, rows, 0)
    for optimizer in optimizers:
        for name, state in optimizer.state.get(parameter, {}).items():
            if isinstance(state, Tensor) and state.shape == parameter.shape:
                # Rprop's entry is a rate rather than a history, and zero would freeze the row.
                _fill_rows(state, rows, optimizer.defaults["lr"] if name == "step_size" else 0)
            elif name == "step" and isinstance(state, Tensor) and rows.all():
                state.zero_()


def _fill_rows(matrix: Tensor, rows: Tensor, value: float) -> None:
    overwrite(matrix, whole(matrix).masked_fill(rows[:, None].to(matrix.device), value))
