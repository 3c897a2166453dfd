"""Fit and refresh all the layers of a model."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import Dataset

from .._runtime import checks
from .._runtime.comm import Comm, Group
from .batches import Entry, Inputs
from .capture import Collector
from .isolation import undisturbed, uses_batch_statistics
from .layers import (
    LAYER_KINDS,
    Choice,
    Layer,
    all_layers,
    chosen_layers,
    device_of,
    is_score,
    left_out_of_adapter,
    sample_size,
)
from .loaders import Sampling
from .parallel import check_whole_layers, own_group
from .runner import Runner

Figures = dict[str, float]


def refresh_landmarks(
    model: nn.Module,
    loader: Iterable[Any],
    *,
    inputs: Inputs = None,
    targets: Entry = None,
    mask: Entry = None,
    layers: Choice = None,
    max_samples: int | None = None,
    optimizers: Iterable[Optimizer] | Optimizer = (),
    group: Group = None,
    seed: int = 0,
) -> dict[str, Figures]:
    """Fit the layers of a model that have no landmarks yet, and refresh the others.

    It serves `KernelHead`, `NoveltyScore`, `NystromFeatures` and `SEED`.
    The model runs on a sample of the batches, without gradients or dropout. Its modes and running
    statistics, the loader's order and the global random state stay as they were.

    Args:
        model: Any module, also inside DDP, Fabric, `torch.compile` or `fully_shard`.
        loader: A DataLoader, or any other iterable of batches.
        inputs: How to run the model on a batch. By default `model(batch[0])`, or `model(**batch)`
            for a dict. A key gives `model(batch[key])`, and a function is called as
            `inputs(model, batch)`.
        targets: Where `method="supervised"` finds them: a key, or a function of the batch. By
            default `batch[1]`, or a key such as `"labels"`.
        mask: A key, or a function of the batch, that gives true or 1 where a token or an example
            counts. By default `"attention_mask"`, if batches have one.
        layers: The modules, or their names, to work on. By default all that are not frozen.
        max_samples: The most rows to choose from, over all ranks. By default 4,096, or four for
            each landmark if that is more, and eight for each landmark of a `NoveltyScore`.
        optimizers: Their state for learnable landmarks that move is cleared.
        group: The ranks that choose together, which must all make this call. A model inside DDP
            or `fully_shard` brings its own.
        seed: Fixes the sample.

    Returns:
        For each layer by name, its `rank`, its `residual` (the relative trace error on the
        sample), the `alignment_error` (the relative change in its output) and the `seconds`.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(20, 8), KernelHead(8, 3, 32))
        >>> figures = refresh_landmarks(model, torch.randn(500, 20).split(100))["1"]
        >>> figures["rank"]
        32
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}; pass a torch.nn.Module.")
    comm = Comm(own_group(model) if group is None else group, device_of(model))
    with comm.shared_failure():
        check_whole_layers(model, "refresh_landmarks")
        _check_loader(loader)
        optimizers = [optimizers] if isinstance(optimizers, Optimizer) else list(optimizers)
        max_samples = None if max_samples is None else checks.count("max_samples", max_samples)
        seed = checks.count("seed", seed, minimum=0)
        chosen = chosen_layers(model, layers, optimizers)
    if not chosen and layers is None:
        checks.warn(
            f"refresh_landmarks did nothing, since {list(all_layers(model))} are frozen; name "
            "those to refresh in layers=."
            if all_layers(model)
            else f"refresh_landmarks found no {LAYER_KINDS} in the model."
        )
    runner = Runner(model, loader, inputs, targets, mask)
    return refresh_layers(
        runner, chosen, comm, optimizers=optimizers, max_samples=max_samples, seed=[seed, 0]
    )


def refresh_layers(
    runner: Runner,
    layers: Mapping[str, Layer],
    comm: Comm,
    *,
    optimizers: Sequence[Optimizer],
    max_samples: int | None,
    seed: list[int],
    tolerated: Mapping[str, float] | None = None,
) -> dict[str, Figures]:
    """Fit or refresh the given layers, each on a sample of the rows that reach it.

    Args:
        tolerated: For some layers, a residual on fresh rows up to which they are left alone.
    """
    comm.agree(layers=list(layers))
    _warn_if_unsaved(runner.model, layers)
    own_seed = int(np.random.default_rng([*seed, comm.rank]).integers(2**31))
    figures = {}
    # Scores come last, and apart. They must see the model as it will be evaluated, and must not
    # change the sample of a layer that trains.
    for scores in (False, True):
        part = {name: layer for name, layer in layers.items() if is_score(layer) == scores}
        if not part:
            continue
        total = max_samples or max(map(sample_size, part.values()))
        shuffle = not scores and uses_batch_statistics(runner.model)
        sampling = Sampling(math.ceil(total / comm.size), seed, shuffle, comm)
        with undisturbed(runner.model, own_seed, batch_statistics=not scores):
            started = time.perf_counter()
            for name, sample in _samples(runner, part, sampling):
                limit = (tolerated or {}).get(name)
                figures[name] = _refresh(part[name], comm, optimizers, limit, *sample)
                figures[name]["seconds"] = time.perf_counter() - started
                started = time.perf_counter()
    return figures


def _samples(
    runner: Runner, layers: Mapping[str, Layer], sampling: Sampling
) -> Iterator[tuple[str, list[Tensor]]]:
    """Each layer's name and sample, in running order. The caller refreshes it before the next.

    The loader is read again only for a layer whose input those refreshes have changed.
    """
    comm = sampling.comm
    waiting = list(layers)
    while waiting:
        collector = Collector(runner, waiting, sampling)
        with comm.shared_failure():
            samples = collector.collect()
        order: list[str] = next(filter(None, comm.gather_json(list(samples))), [])
        if not order:
            checks.warn(
                f"Running the model on training batches never called {waiting}, so they were "
                "left alone; check that there are batches, and see the `inputs` argument."
            )
            return
        if list(samples)[:1] != order[:1]:  # this rank's batches took another way
            samples = {}
        for name in order:
            if name != order[0]:
                with comm.shared_failure():
                    is_current = collector.is_current(name) and name in samples
                if not all(comm.gather_json(is_current)):
                    break
            layer = layers[name]
            no_rows = torch.zeros(0, layer.in_features, device=device_of(layer))
            yield name, samples.get(name) or [no_rows]
            waiting.remove(name)


def _refresh(
    layer: Layer,
    comm: Comm,
    optimizers: Sequence[Optimizer],
    tolerated: float | None,
    x: Tensor,
    y: Tensor | None = None,
) -> Figures:
    figures = {}
    if tolerated is not None and layer.is_fitted:
        with comm.shared_failure():
            traces = layer._drift(x)
        unexplained, total = comm.sum(traces).tolist()
        figures["fresh_residual"] = unexplained / (total or 1)
        if figures["fresh_residual"] <= tolerated:
            return figures
    return figures | layer._refresh(x, y, comm.group, optimizers)._asdict()


def _warn_if_unsaved(model: nn.Module, layers: Mapping[str, Layer]) -> None:
    left_out = left_out_of_adapter(model)
    if names := [name for name, layer in layers.items() if layer in left_out]:
        checks.warn(
            f"{names} get new landmarks, which PEFT does not save with the adapter; list them in "
            "its config's modules_to_save, or leave them out of layers=."
        )


def _check_loader(loader: Any) -> None:
    by_example = hasattr(loader, "shape") or isinstance(loader, Dataset)
    if by_example or isinstance(loader, Mapping) or not isinstance(loader, Iterable):
        raise TypeError(
            f"loader is a {type(loader).__name__}, not an iterable of batches; pass a DataLoader, "
            "or a list such as [batch] or x.split(256)."
        )
    if _is_one_batch(loader):
        raise TypeError("loader is one batch, not an iterable of batches; pass [(x, y)].")


def _is_one_batch(loader: Any) -> bool:
    """Whether this is `(x, y)`: tensors of one length that are too unlike to be batches."""
    if not isinstance(loader, tuple | list) or not loader:
        return False
    if not all(isinstance(each, Tensor) and each.ndim for each in loader):
        return False
    kinds = {(each.ndim, each.is_floating_point()) for each in loader}
    return len(kinds) > 1 and len(set(map(len, loader))) == 1
