"""Read a sample of the training batches without disturbing the loader that training reads."""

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
from .._runtime.wrappers import is_any, unwrapped
from .batches import batch_size

_END = object()


@dataclass(frozen=True)
class Sampling:
    """Which of this rank's training examples to read.

    Attributes:
        size: About how many.
        seed: The same on every rank.
        shuffle: Without it the examples keep the dataset's order, so that the same rows give the
            same landmarks, and a reader that stops early sees only the first of them.
    """

    size: int
    seed: list[int]
    shuffle: bool
    comm: Comm


def sample_loader(source: Any, sampling: Sampling, *, divide: bool = False) -> Iterable[Any]:
    """Batches like those of `source`, which is left as it is.

    Iterating a loader itself would restart persistent workers and empty the epoch, so this makes
    a new one over the same dataset.

    Args:
        divide: Divide the dataset among the ranks, though the sampler does not.
    """
    source = unwrapped(source)  # wrappers count epochs, and may wait for other ranks
    if isinstance(source, list | tuple):
        return _listed(source, sampling)
    if not isinstance(source, DataLoader):
        return source
    if isinstance(source.dataset, IterableDataset):
        return _Stream(source)
    plain = type(source.batch_sampler) is BatchSampler and source.batch_size is not None
    if plain and covers_dataset(source):
        divide |= type(source.sampler) is DistributedSampler
        return reordered(source, _uniform_batches(source, sampling, divide))
    return reordered(source, _sampler_batches(source, sampling))


def _listed(batches: list[Any] | tuple[Any, ...], sampling: Sampling) -> Iterable[Any]:
    if not sampling.shuffle and sum(map(batch_size, batches)) <= sampling.size:
        return batches
    return _shuffled(batches, sampling)


def _uniform_batches(loader: DataLoader[Any], sampling: Sampling, divide: bool) -> list[Any]:
    """Batches of this rank's part of a uniform sample."""
    rank, ranks = (sampling.comm.rank, sampling.comm.size) if divide else (0, 1)
    total = len(loader.dataset)  # type: ignore[arg-type]
    size = loader.batch_size or 1
    count = min(total, sampling.size * ranks)
    drawn = np.random.default_rng(sampling.seed).choice(total, count, replace=False)
    own = np.array_split(drawn if sampling.shuffle else np.sort(drawn), ranks)[rank]
    # A model that asks for full batches may rely on their size. BatchNorm refuses one row.
    if loader.drop_last or (sampling.shuffle and len(own) % size == 1):
        own = np.resize(own, len(own) + -len(own) % size)
    return list(BatchSampler(own.tolist(), size, drop_last=False))


def _sampler_batches(loader: DataLoader[Any], sampling: Sampling) -> list[Any]:
    """The sampler's own batches, shuffled, since it may define the training split."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    try:
        count = len(sampler)
    except TypeError:  # it may be endless
        count = sampling.size
    sampler = copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})
    _rewind(sampler)
    return _shuffled(list(islice(sampler, count)), sampling)


def _rewind(sampler: Any) -> None:
    """Set Accelerate's shuffling to its first epoch. A resumed run may count them otherwise."""
    if is_any(sampler, "SeedableRandomSampler"):
        sampler.set_epoch(0)
    for name in ("batch_sampler", "sampler"):
        if (inner := getattr(sampler, name, None)) is not None:
            _rewind(inner)


def _shuffled(batches: list[Any] | tuple[Any, ...], sampling: Sampling) -> list[Any]:
    # Ranks may hold the same batches, so they draw apart.
    random = np.random.default_rng([*sampling.seed, sampling.comm.rank])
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
