"""Read a user's DataLoader in another order, without disturbing it."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, SequentialSampler


def twin(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """A loader of the same class and settings, with workers and random state of its own.

    A subclass that keeps an iterator for good would share it with a copy, so it gets a plain one.
    """
    replaced = ("_iterator", "dataset", "sampler", "batch_sampler")
    held = [each for name, each in vars(loader).items() if name not in replaced]
    plain = any(isinstance(each, Iterator) for each in held)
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
