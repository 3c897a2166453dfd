"""Every collective. Without a group, each is the identity and nothing is communicated.

A collective opens with a small message of fixed size that carries a status flag. A rank that
fails need not know which collective its peers have reached: it sends that opening message with
the flag set, and all ranks raise together.
"""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from .precision import HOST

Group: TypeAlias = "dist.ProcessGroup | None"

_NOTE_SLOTS = 31
_ERRORS = (ValueError, TypeError, MemoryError, OSError, RuntimeError)
_OWN_GPU = "Each rank needs a GPU of its own: pass device_id to init_process_group."


class LostContact(RuntimeError):
    """A collective failed, so the other ranks can be told nothing more."""


class Comm:
    """The ranks of one group. Results arrive on the device of the input.

    If the backend cannot send from the host, as NCCL and XCCL cannot, messages go through the GPU
    that the group is bound to, or else `device`, where the work is done, or else the current one.
    """

    def __init__(self, group: Group = None, device: torch.device | None = None) -> None:
        self.group = group
        self.rank = 0
        self.size = 1
        self.device = HOST
        self._settled = False  # the peers know of the failure, or cannot be told
        if group is None:
            return
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"group must be a torch.distributed group that includes this rank, got {group!r}; "
                "pass torch.distributed.group.WORLD, or None for one process."
            )
        self.rank = group.rank()
        self.size = group.size()
        # Unlike `get_backend`, this names the devices even if torch chose the backend itself.
        pairs = dist.get_backend_config(group).split(",")  # such as "cpu:gloo,cuda:nccl"
        kinds = [pair.partition(":")[0] for pair in pairs]
        if "cpu" not in kinds:
            self.device = _first_gpu(kinds, group.bound_device_id, device)

    @contextmanager
    def shared_failure(self) -> Iterator[None]:
        """Make an exception on any rank inside this block raise on all of them."""
        try:
            yield
        except Exception as error:
            if self.size == 1 or self._settled:
                raise
            self._open([], error)
        self.check_in()

    def check_in(self) -> None:
        """Wait for all ranks, and raise if one has failed."""
        self.exchange([])

    def exchange(self, note: Sequence[float]) -> list[list[float]]:
        """Every rank's few numbers, in rank order."""
        return [list(note)] if self.size == 1 else self._open(note)

    def gather(self, rows: Tensor) -> Tensor:
        """Every rank's rows, dense or sparse, joined in rank order. Counts may differ."""
        return self.gather_with_note(rows, [])[0]

    def gather_with_note(
        self, rows: Tensor, note: Sequence[float]
    ) -> tuple[Tensor, list[list[float]]]:
        """`gather` and `exchange` in one, since the opening message has room to spare."""
        if self.size == 1:
            return rows, [list(note)]
        if rows.is_sparse:
            return self._gather_sparse(rows, note)
        notes = self._open([len(rows), *note])
        parts = self._gather_uneven(rows, [int(each[0]) for each in notes])
        return torch.cat(parts).to(rows.device), [each[1:] for each in notes]

    def gather_together(
        self, parts: Sequence[Tensor], note: Sequence[float]
    ) -> tuple[list[Tensor], list[list[float]]]:
        """`gather_with_note` for dense tensors of any dtypes and equal lengths, in one message."""
        columns = [_as_bytes(part).to(self.device) for part in parts]
        joined, notes = self.gather_with_note(torch.cat(columns, 1), note)
        pieces = joined.split([each.shape[1] for each in columns], 1)
        results = [part.new_empty(len(joined), *part.shape[1:]) for part in parts]
        for result, piece in zip(results, pieces, strict=True):
            _as_bytes(result).copy_(piece)
        return results, notes

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over ranks."""
        return self._reduce(tensor, lambda message: dist.all_reduce(message, group=self.group))

    def broadcast(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor."""
        return self._reduce(tensor, self._broadcast)

    def decide(self, compute: Callable[[], Tensor], length: int) -> Tensor:
        """Run `compute` on the first rank alone, and return its float64 vector everywhere.

        One deciding rank means that unlike hardware cannot disagree. There is no opening
        message, so nothing that can fail may come between this and the last collective: use
        `check_in` if it does. The vector has at most `length` entries.
        """
        if self.size == 1:
            return compute()
        message = torch.zeros(1 + length, dtype=torch.float64, device=self.device)
        failure = None
        if self.rank == 0:
            try:
                result = compute()
                message[0] = len(result)
                message[1 : 1 + len(result)] = result
            except Exception as error:
                failure = error
                message[0] = -1
        with self._link():
            self._broadcast(message)
        message = message.cpu()
        if message[0] < 0:
            self._open([], failure)
        return message[1 : 1 + int(message[0])]

    def gather_json(self, value: Any) -> list[Any]:
        """Every rank's plain value. JSON, because object collectives would unpickle."""
        if self.size == 1:
            return [value]
        data = _encode(json.dumps(value))
        parts = self._gather_uneven(data, [int(each[0]) for each in self._open([len(data)])])
        return [json.loads(_decode(part)) for part in parts]

    def agree(self, **settings: Any) -> None:
        """Raise on every rank unless all passed the same settings."""
        everyone = self.gather_json(settings)
        for name in settings:
            self.common(name, dict(enumerate(each.get(name) for each in everyone)))

    def common(self, name: str, by_rank: dict[int, Any]) -> Any:
        """The one value that the given ranks hold, or an error that names the odd rank out."""
        values = list(by_rank.values())
        usual = max(values, key=values.count)
        for rank, value in by_rank.items():
            if value != usual:
                self._settled = True
                other = list(by_rank)[values.index(usual)]
                raise ValueError(
                    f"rank {rank} has {name}={value!r}, but rank {other} has {name}={usual!r}; "
                    "every rank must use the same."
                )
        return usual

    def _open(self, note: Sequence[float], failure: Exception | None = None) -> list[list[float]]:
        report = _encode(f"{type(failure).__name__}: {failure}" if failure else "")
        kind = next((i for i, base in enumerate(_ERRORS) if isinstance(failure, base)), -1)
        values = [len(report), kind] if failure else [0, *note]
        values += [0] * (1 + _NOTE_SLOTS - len(values))
        message = torch.tensor(values, dtype=torch.float64, device=self.device)
        notes = [part.tolist() for part in self._gather_even(message)]
        if any(each[0] for each in notes):
            self._raise(notes, report, failure)
        return [each[1 : 1 + len(note)] for each in notes]

    def _raise(self, notes: list[list[float]], report: Tensor, cause: Exception | None) -> NoReturn:
        reports = self._gather_uneven(report, [int(each[0]) for each in notes])
        failed = [rank for rank, each in enumerate(notes) if each[0]]
        self._settled = True
        others = f" (and {len(failed) - 1} more)" if len(failed) > 1 else ""
        error = _ERRORS[int(notes[failed[0]][1])]
        raise error(
            f"rank {failed[0]}{others} failed with {_decode(reports[failed[0]])}"
        ) from cause

    def _gather_sparse(self, rows: Tensor, note: Sequence[float]) -> tuple[Tensor, list[Any]]:
        rows = rows.coalesce()
        where, notes = self.gather_with_note(
            rows.indices().T, [len(rows), len(rows.values()), *note]
        )
        sizes = torch.tensor([each[:2] for each in notes], device=rows.device).long()
        heights, entries = sizes.T
        where[:, 0] += (heights.cumsum(0) - heights).repeat_interleave(entries)
        shape = (int(heights.sum()), rows.shape[1])
        joined = torch.sparse_coo_tensor(
            where.T, self.gather(rows.values()), shape, device=rows.device, check_invariants=False
        )
        return joined.coalesce(), [each[2:] for each in notes]

    def _gather_uneven(self, rows: Tensor, counts: list[int]) -> list[Tensor]:
        # gloo takes equal-sized messages only.
        padded = rows.new_zeros((max(1, *counts), *rows.shape[1:]), device=self.device)
        padded[: len(rows)] = rows
        return [part[:n] for part, n in zip(self._gather_even(padded), counts, strict=True)]

    def _gather_even(self, message: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(message) for _ in range(self.size)]
        with self._link():
            dist.all_gather(parts, message, group=self.group)
        return parts

    def _reduce(self, tensor: Tensor, collective: Callable[[Tensor], Any]) -> Tensor:
        if self.size == 1:
            return tensor
        message = tensor.to(self.device, copy=True).contiguous()
        self._open([])
        with self._link():
            collective(message)
        return message.to(tensor.device)

    def _broadcast(self, message: Tensor) -> None:
        dist.broadcast(message, group=self.group, group_src=0)

    @contextmanager
    def _link(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._settled = True
            advice = "" if self.device == HOST else f" It sent from {self.device}. {_OWN_GPU}"
            raise LostContact(
                f"rank {self.rank} lost contact with its group: another rank died, or did not "
                f"answer within the time-out. Look at the other ranks' logs.{advice} ({error})"
            ) from error


def _first_gpu(kinds: list[str], *devices: torch.device | None) -> torch.device:
    """The first of the devices that is of one of these kinds and has a number, or the current."""
    for device in devices:
        if device and device.type in kinds and device.index is not None:
            return device
    return torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())


def _as_bytes(rows: Tensor) -> Tensor:
    """Each row's bytes. They are a view if the rows have no gaps."""
    width = math.prod(rows.shape[1:]) * rows.itemsize
    if not rows.numel():
        return rows.new_empty((len(rows), width), dtype=torch.uint8)
    return rows.contiguous().view(-1).view(torch.uint8).view(len(rows), width)


def _encode(text: str) -> Tensor:
    return torch.tensor(list(text.encode(errors="replace")), dtype=torch.uint8, device=HOST)


def _decode(data: Tensor) -> str:
    return bytes(data.tolist()).decode()
