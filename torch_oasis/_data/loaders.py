"""Read a user's DataLoader in another order, without disturbing it."""

import copy
import operator
from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from .._runtime.precision import HOST
from .._runtime.wrappers import unwrapped

_INNER = ("batch_sampler", "sampler")  # where a sampler keeps the one that it draws from


class ReadOrder(NamedTuple):
    """Which items of its dataset a loader reads."""

    positions: Any  # in the order read, or None if they cannot be known
    size: int  # the dataset's length
    random: bool  # whether the user cannot be expected to know the positions


def _deals_out(loader: DataLoader[Any]) -> bool:
    """Whether this is Accelerate's wrapper that sends the first rank's batches to the others.

    The loader inside it would yield all ranks' batches, so it must not be unwrapped.
    """
    own = vars(loader)
    return "slice_fn" in own and own["state"].num_processes > 1


def twin(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """A loader of the same class and settings, with workers and random state of its own.

    A subclass that keeps an iterator or its place would share it with a copy, so gets a plain one.
    """
    loader = loader if _deals_out(loader) else unwrapped(loader)
    standard = vars(DataLoader(Dataset()))
    held = [each for name, each in vars(loader).items() if name not in standard]
    keeps_place = hasattr(loader, "load_state_dict")  # as torchdata's loader does
    plain = keeps_place or any(isinstance(each, Iterator) for each in held)
    result = object.__new__(DataLoader if plain else type(loader))
    own = {"persistent_workers": False, "generator": None, "in_order": True}
    vars(result).update(vars(loader) | own | changes)  # DataLoader refuses plain assignment
    return result


def reordered(loader: DataLoader[Any], keys: Iterable[Any]) -> DataLoader[Any]:
    """A `twin` that makes a batch from each of `keys`: a list of indices, if it collates."""
    return twin(loader, **{"sampler" if loader.batch_sampler is None else "batch_sampler": keys})


def covers_dataset(loader: DataLoader[Any]) -> bool:
    """Whether the sampler is one of torch's that only order, or shard, the whole dataset."""
    sampler: Any = loader.sampler
    if type(sampler) is DistributedSampler:
        size = len(sampler.dataset)  # type: ignore[arg-type]
    elif type(sampler) in (SequentialSampler, RandomSampler):
        size = len(sampler.data_source)
    else:
        return False
    return size == len(loader.dataset)  # type: ignore[arg-type]


def in_dataset_order(loader: DataLoader[Any]) -> tuple[DataLoader[Any], ReadOrder | None]:
    """A loader that brings the same rows on every pass, with any shuffling undone.

    A random sampler still decides which rows are read. One that takes a part of the dataset in a
    repeatable order keeps it, since only `list(sampler)` tells the user which rows they are.
    There is no `ReadOrder` if all rows are read in order.
    """
    loader = loader if _deals_out(loader) else unwrapped(loader)
    if isinstance(loader.dataset, IterableDataset):
        return loader, None
    chain = _chain(_source_of_keys(loader))
    if _deals_out(loader):
        return loader, ReadOrder(None, 0, random=type(chain[-1]) is not SequentialSampler)
    sampler = _unshuffled(chain)
    if _reads_all(sampler, loader.dataset):
        untouched = sampler is chain[0] and getattr(loader, "in_order", True)
        return loader if untouched else reordered(loader, sampler), None
    with torch.random.fork_rng(devices=[]), HOST:
        keys = list(sampler)
        again = list(sampler)
    positions = _positions(keys)
    if positions is None:
        return reordered(loader, keys), ReadOrder(None, 0, random=repr(keys) != repr(again))
    size = len(loader.dataset) if isinstance(loader.dataset, Sized) else -1
    varies = not np.array_equal(positions, _positions(again))
    random = varies or bool(getattr(chain[-1], "shuffle", False))
    if keys and (varies or (random and len(positions) == size)):
        positions = np.sort(positions)
        parts = np.split(positions, np.cumsum([np.size(key) for key in keys])[:-1])
        keys = [part.reshape(np.shape(key)).tolist() for part, key in zip(parts, keys, strict=True)]
    whole = np.array_equal(positions, np.arange(size))
    return reordered(loader, keys), None if whole else ReadOrder(positions, size, random)


def _source_of_keys(loader: DataLoader[Any]) -> Any:
    """What yields a key for each batch of one epoch."""
    if loader.batch_size is not None:  # a subclass may have made its batch sampler endless
        return BatchSampler(loader.sampler, loader.batch_size, loader.drop_last)
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _positions(keys: list[Any]) -> Any:
    """The keys as one array, or None unless each is an index or a list of indices."""
    indices: list[Any] = []
    for key in keys:
        key = key.tolist() if hasattr(key, "tolist") else key
        indices += key if isinstance(key, list | range) else [key]
    try:
        return np.fromiter(map(operator.index, indices), np.int64)
    except TypeError:
        return None


def _chain(sampler: Any) -> list[Any]:
    """A sampler, the one that it draws from, and so on."""
    inner = _inner_name(sampler)
    return [sampler, *_chain(getattr(sampler, inner))] if inner else [sampler]


def _reads_all(sampler: Any, dataset: Any) -> bool:
    """Whether the sampler is known to go through the whole dataset in order."""
    if type(sampler) is BatchSampler and not sampler.drop_last:
        sampler = sampler.sampler
    return type(sampler) is SequentialSampler and len(sampler) == len(dataset)


def _inner_name(sampler: Any) -> str | None:
    held = getattr(sampler, "__dict__", {})
    return next((name for name in _INNER if held.get(name) is not None), None)


def _unshuffled(chain: list[Any]) -> Any:
    """Copies of the samplers, with every item in turn in place of a permutation of them all.

    Ranks that take turns with the batches of one permutation then still share out the dataset.
    """
    *outer, sampler = chain
    permutes = isinstance(sampler, RandomSampler) and not sampler.replacement
    if not permutes or len(sampler) != len(sampler.data_source):
        return chain[0]
    if not all(isinstance(each, BatchSampler) for each in outer):
        return chain[0]
    sampler = SequentialSampler(sampler.data_source)
    for each in reversed(outer):
        wrapper = copy.copy(each)
        vars(wrapper).update({str(_inner_name(each)): sampler, "drop_last": False})
        sampler = wrapper
    return sampler
