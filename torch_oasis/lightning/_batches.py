"""Training batches read on the side, without disturbing the Trainer's own loader."""

import copy
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from .._data.loaders import covers_dataset, reordered, twin


class SideLoader:
    """About `quota` of this rank's training examples.

    Iterating the Trainer's loader would restart persistent workers and empty the epoch, so each
    pass makes a new loader over the same dataset.

    Args:
        seed: The same on every rank.
        mix: Shuffle the examples. Otherwise they keep the dataset's order, so that the same rows
            give the same landmarks, and a reader that stops early sees only the first of them.
    """

    def __init__(self, trainer: Trainer, quota: int, seed: list[int], mix: bool) -> None:
        self._trainer, self._quota, self._seed = trainer, quota, seed
        source = trainer.train_dataloader
        if source is None:  # before the first epoch, the Trainer has not built it
            source = trainer.fit_loop._data_source.dataloader()
        self._source = getattr(source, "iterables", source)
        self.mix = mix or len(CombinedLoader(self._source).flattened) > 1

    def __iter__(self) -> Iterator[Any]:
        combined = CombinedLoader(self._source, "max_size_cycle")  # as the Trainer does
        combined.flattened = [self._copy(each) for each in combined.flattened]
        return (batch for batch, *_ in combined if batch is not None)

    def _copy(self, source: Any) -> Any:
        if isinstance(source, Iterator):
            raise ValueError(
                "The training data is an iterator, and reading landmarks from it would take "
                "batches away from training; pass a DataLoader or another re-iterable."
            )
        if not isinstance(source, DataLoader):
            return source
        if isinstance(source.dataset, IterableDataset):
            # The copy keeps cursors and epoch counters in the original from moving.
            return twin(source, dataset=copy.copy(source.dataset))
        plain = type(source.batch_sampler) is BatchSampler and source.batch_size is not None
        draw = self._drawn if plain and covers_dataset(source) else self._sampled
        return reordered(source, draw(source))

    def _drawn(self, loader: DataLoader[Any]) -> list[Any]:
        """Batches of this rank's part of a uniform sample."""
        trainer, size = self._trainer, loader.batch_size or 1
        sharded = type(loader.sampler) is DistributedSampler
        sharded |= trainer._accelerator_connector.use_distributed_sampler
        rank, ranks = (trainer.global_rank, trainer.world_size) if sharded else (0, 1)
        total = len(loader.dataset)  # type: ignore[arg-type]
        count = min(total, self._quota * ranks)
        drawn = np.random.default_rng(self._seed).choice(total, count, replace=False)
        own = np.array_split(drawn if self.mix else np.sort(drawn), ranks)[rank]
        # A model that asks for full batches may rely on their size. BatchNorm refuses one row.
        if loader.drop_last or (self.mix and len(own) % size == 1):
            own = np.resize(own, len(own) + -len(own) % size)
        return list(BatchSampler(own.tolist(), size, drop_last=False))

    def _sampled(self, loader: DataLoader[Any]) -> list[Any]:
        """The sampler's own batches, shuffled, since it may define the training split."""
        sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        try:
            count = len(sampler)
        except TypeError:  # it may be endless
            count = self._quota
        batches = list(islice(copy.deepcopy(sampler, {id(loader.dataset): loader.dataset}), count))
        # Until the first epoch Lightning has not sharded the sampler, so ranks must draw apart.
        random = np.random.default_rng([*self._seed, self._trainer.global_rank])
        return [batches[i] for i in random.permutation(len(batches))]


def on_device(trainer: Trainer, batch: Any) -> Any:
    """A batch as `training_step` would receive it."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def batch_size(batch: Any) -> int:
    """The length of the first tensor in a batch, or 1 if it holds none."""
    leaves = torch.utils._pytree.tree_leaves(dict(batch) if isinstance(batch, Mapping) else batch)
    return next((len(leaf) for leaf in leaves if getattr(leaf, "ndim", 0)), 1)
