"""Training batches read on the side, without disturbing the Trainer's own loader."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)


class SideLoader:
    """About `quota` of this rank's training examples.

    Iterating the Trainer's loader would restart persistent workers and empty the epoch, so each
    pass makes a new loader over the same dataset.

    Args:
        seed: The same on every rank.
        mix: Shuffle even if every example is read, so that batch statistics are typical.
    """

    def __init__(self, trainer: Trainer, quota: int, seed: list[int], mix: bool) -> None:
        self._trainer, self._quota, self._seed, self._mix = trainer, quota, seed, mix
        self._source = trainer.train_dataloader
        if self._source is None:  # before the first epoch, the Trainer has not built it
            self._source = trainer.fit_loop._data_source.dataloader()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches(getattr(self._source, "iterables", self._source)))

    def _batches(self, source: Any) -> Iterable[Any]:
        if isinstance(source, DataLoader):
            return self._copy(source)
        if isinstance(source, Mapping):
            joined = zip(*map(self._batches, source.values()), strict=False)
            return (dict(zip(source, batches, strict=True)) for batches in joined)
        if isinstance(source, list | tuple) and all(isinstance(s, DataLoader) for s in source):
            return map(list, zip(*map(self._batches, source), strict=False))
        if isinstance(source, Iterator):
            raise ValueError(
                "The training data is an iterator, and reading landmarks from it would take "
                "batches away from training; pass a DataLoader or another re-iterable."
            )
        return source

    def _copy(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        shared: dict[str, Any] = {
            "num_workers": loader.num_workers,
            "collate_fn": loader.collate_fn,
            "worker_init_fn": loader.worker_init_fn,
            "multiprocessing_context": loader.multiprocessing_context,
        }
        if isinstance(loader.dataset, IterableDataset):
            # The copy keeps cursors and epoch counters in the original from moving.
            dataset = copy.copy(loader.dataset)
            return DataLoader(dataset, loader.batch_size, drop_last=loader.drop_last, **shared)
        if loader.batch_sampler is None:
            return DataLoader(loader.dataset, None, sampler=self._indices(loader), **shared)
        return DataLoader(loader.dataset, batch_sampler=self._indices(loader), **shared)

    def _indices(self, loader: DataLoader[Any]) -> list[Any]:
        random, trainer = np.random.default_rng(self._seed), self._trainer
        plain = type(loader.batch_sampler) is BatchSampler and loader.batch_size is not None
        if not plain or type(loader.sampler) not in (
            SequentialSampler,
            RandomSampler,
            DistributedSampler,
        ):
            # Any other sampler may define the training split, so its own batches are used.
            shared = {id(loader.dataset): loader.dataset}
            batches = list(copy.deepcopy(loader.batch_sampler or loader.sampler, shared))
            return [batches[i] for i in random.permutation(len(batches))]
        sharded = type(loader.sampler) is DistributedSampler
        sharded |= trainer._accelerator_connector.use_distributed_sampler
        rank, ranks = (trainer.global_rank, trainer.world_size) if sharded else (0, 1)
        total = len(loader.dataset)  # type: ignore[arg-type]
        drawn = random.choice(total, min(total, self._quota * ranks), replace=False)
        own = np.array_split(drawn if self._mix else np.sort(drawn), ranks)[rank].tolist()
        batches = list(BatchSampler(own, loader.batch_size or 1, drop_last=False))
        # A model that asks for full batches may depend on their size.
        return batches[:-1] if loader.drop_last and own and len(own) % len(batches[0]) else batches


def on_device(trainer: Trainer, batch: Any) -> Any:
    """A batch as `training_step` would receive it."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def batch_size(batch: Any) -> int:
    """The length of the first tensor in a batch, or 1 if it holds none."""
    leaves = torch.utils._pytree.tree_leaves(dict(batch) if isinstance(batch, Mapping) else batch)
    return next((len(leaf) for leaf in leaves if getattr(leaf, "ndim", 0)), 1)
