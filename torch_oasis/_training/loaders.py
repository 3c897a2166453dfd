"""Training batches read on the side, without disturbing the loader that training reads."""

import copy
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from .._data.loaders import covers_dataset, reordered, twin
from .._runtime.comm import Comm
from .batches import batch_size
from .wrappers import unwrapped

_END = object()


@dataclass(frozen=True)
class Draw:
    """Which of this rank's training examples to read.

    Attributes:
        quota: About how many.
        seed: The same on every rank.
        mix: Shuffle the examples. Otherwise they keep the dataset's order, so that the same rows
            give the same landmarks, and a reader that stops early sees only the first of them.
    """

    quota: int
    seed: list[int]
    mix: bool
    comm: Comm


def side_loader(source: Any, draw: Draw, *, shard: bool = False) -> Iterable[Any]:
    """Batches like those of `source`, which is left as it is.

    Iterating a loader itself would restart persistent workers and empty the epoch, so this makes
    a new one over the same dataset.

    Args:
        shard: Divide the dataset among the ranks, though the sampler does not.
    """
    source = unwrapped(source)  # wrappers count epochs, and may wait for other ranks
    if isinstance(source, list | tuple):
        return _listed(source, draw)
    if not isinstance(source, DataLoader):
        return source
    if isinstance(source.dataset, IterableDataset):
        return _Stream(source)
    plain = type(source.batch_sampler) is BatchSampler and source.batch_size is not None
    if plain and covers_dataset(source):
        shard |= type(source.sampler) is DistributedSampler
        return reordered(source, _drawn(source, draw, shard))
    return reordered(source, _sampled(source, draw))


def _listed(batches: list[Any] | tuple[Any, ...], draw: Draw) -> Iterable[Any]:
    if not draw.mix and sum(map(batch_size, batches)) <= draw.quota:
        return batches
    return _shuffled(batches, draw)


def _drawn(loader: DataLoader[Any], draw: Draw, shard: bool) -> list[Any]:
    """Batches of this rank's part of a uniform sample."""
    rank, ranks = (draw.comm.rank, draw.comm.size) if shard else (0, 1)
    total, size = len(loader.dataset), loader.batch_size or 1  # type: ignore[arg-type]
    count = min(total, draw.quota * ranks)
    drawn = np.random.default_rng(draw.seed).choice(total, count, replace=False)
    own = np.array_split(drawn if draw.mix else np.sort(drawn), ranks)[rank]
    # A model that asks for full batches may rely on their size. BatchNorm refuses one row.
    if loader.drop_last or (draw.mix and len(own) % size == 1):
        own = np.resize(own, len(own) + -len(own) % size)
    return list(BatchSampler(own.tolist(), size, drop_last=False))


def _sampled(loader: DataLoader[Any], draw: Draw) -> list[Any]:
    """The sampler's own batches, shuffled, since it may define the training split."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    try:
        count = len(sampler)
    except TypeError:  # it may be endless
        count = draw.quota
    sampler = copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})
    return _shuffled(list(islice(sampler, count)), draw)


def _shuffled(batches: list[Any] | tuple[Any, ...], draw: Draw) -> list[Any]:
    # Ranks may hold the same batches, so they draw apart.
    random = np.random.default_rng([*draw.seed, draw.comm.rank])
    return [batches[i] for i in random.permutation(len(batches))]


class _Stream:
    """The batches of an iterable dataset, which is refused if reading them would use them up."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._loader = loader

    def __iter__(self) -> Iterator[Any]:
        # Workers read copies of their own.
        if self._loader.num_workers == 0 and self._shares_an_iterator():
            raise _used_up()
        read = False
        for batch in self._twin():
            read = True
            yield batch
        if read and next(iter(self._twin()), _END) is _END:
            raise _used_up()

    def _twin(self) -> DataLoader[Any]:
        # The copy keeps cursors and epoch counters in the original from moving.
        return twin(self._loader, dataset=_copied(self._loader.dataset))

    def _shares_an_iterator(self) -> bool:
        """Whether a copy of the dataset, once started, still holds an iterator of the original."""
        held = _iterators(self._loader.dataset)
        if not held:
            return False
        started = _copied(self._loader.dataset)
        next(iter(started), None)
        return bool(held & _iterators(started))


def _copied(dataset: Any) -> Any:
    """A shallow copy of an iterable dataset, and of any that it wraps."""
    result = copy.copy(dataset)
    for name, part in vars(dataset).items():
        if isinstance(part, IterableDataset):
            vars(result)[name] = _copied(part)
    return result


def _iterators(dataset: Any) -> set[int]:
    """The identities of the iterators that a dataset holds, but for files that it can rewind."""
    found = set()
    for part in vars(dataset).values():
        if isinstance(part, IterableDataset):
            found |= _iterators(part)
        elif isinstance(part, io.IOBase) and (part.closed or part.seekable()):
            continue
        elif isinstance(part, Iterator):
            found.add(id(part))
    return found


def _used_up() -> ValueError:
    return ValueError(
        "The iterable dataset can be read only once, and reading landmarks from it takes rows "
        "away from training; make its __iter__ start afresh, or call refresh_landmarks with a "
        "list of batches that you keep."
    )
