"""Targets and weights take the forms that rows take, and stay in line with their rows."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from accelerate.data_loader import prepare_data_loader
from oracles import close
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torch_oasis._data import open_shard
from torch_oasis._runtime.comm import Comm

Y = torch.arange(40)
X = torch.stack([Y, -Y], 1).double()  # a row holds its own target


def opened(x=X, y=None, needs="values", group=None, **options):
    return open_shard(x, Comm(group), targets=y, needs=needs, width=2, **options)


def numbers_read(shard):
    return torch.cat([tile[:, 0] for _, tile in shard.rows.tiles(16)])


FORMS = {
    "list": np.ndarray.tolist,
    "list of tensors": lambda y: list(torch.tensor(y)),
    "list of batches": lambda y: list(torch.tensor(y).split(16)),
    "list of equal batches": lambda y: np.split(y, 4),
    "iterator": lambda y: iter(np.split(y, 4)),
    "iterator of numbers": lambda y: iter(y.tolist()),
    "loader": lambda y: DataLoader(y, 16, shuffle=True),
    "dataset": lambda y: TensorDataset(torch.tensor(y)),
    "unsigned": lambda y: y.astype(">u2"),
    "reversed": lambda y: y[::-1].copy()[::-1],
    "masked": np.ma.array,
    "objects": lambda y: y.astype(object),
    "nullable": lambda y: pd.Series(y, dtype="Int64"),
    "categorical": lambda y: pd.Series(y, dtype="category"),
    "frame": lambda y: pd.DataFrame({"y": y}, dtype="Int64"),
    "polars": pl.Series,
    "sparse tensor": lambda y: torch.tensor(y).to_sparse(),
}


@pytest.mark.parametrize("form", FORMS)
def test_targets_and_weights_in_any_form(form):
    shard = opened(X, FORMS[form](Y.numpy()), "either", weights=FORMS[form](Y.numpy()))
    assert (shard.targets.dtype, shard.weights.dtype) == (torch.int64, torch.float64)
    assert shard.targets.tolist() == shard.weights.tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.ma.masked_equal(Y.numpy(), 7), ValueError, "NaN or inf at row 7"),
        (pd.Series(Y, dtype="Int64").mask(Y.numpy() == 7), ValueError, "NaN or inf at row 7"),
        ([*range(7), None, *range(32)], ValueError, "NaN or inf at row 7"),
        (1 / (Y - 7), ValueError, "NaN or inf at row 7"),
        (Y * 1j, TypeError, "complex"),
        (["yes"] * 40, TypeError, "encoded"),
        (Y[1:], ValueError, "has 40 rows"),
        (Y.view(20, 2), ValueError, "has 40 rows"),
        (torch.zeros(40, 0), ValueError, "has 40 rows"),
    ],
)
def test_bad_targets_and_weights_are_refused_alike(values, error, message):
    with pytest.raises(error, match=f"targets.*{message}"):
        opened(X, values)
    with pytest.raises(error, match=f"sample_weight.*{message}"):
        opened(X, Y, weights=values)


def test_a_loaders_own_targets_are_checked_and_follow_its_leading_dimensions():
    with pytest.raises(ValueError, match="NaN or inf at row 7"):
        opened(iter([(X, np.ma.masked_equal(Y.numpy(), 7))]))
    x, y = X.view(10, 4, 2), Y.view(10, 4)
    pairs = TensorDataset(x, y)
    for arguments in ((x, y), (x, Y), (pairs,), (DataLoader(pairs, 3),), (DataLoader(x, 3), y)):
        close(opened(*arguments).targets, Y)
    with pytest.raises(ValueError, match="has 40 rows"):
        opened(DataLoader(X, 4), y)


def test_weights_are_not_negative_nor_all_zero():
    close(opened(X, Y, weights=2).weights, np.full(40, 2))
    for weights, message in ((Y - 1, "negative at row 0"), (0 * Y, "zero for"), (X, "one number")):
        with pytest.raises(ValueError, match=message):
            opened(X, Y, weights=weights)


def test_a_matrix_of_zeros_and_ones_is_several_labels():
    matrix = (Y[:, None] % torch.tensor([2, 3]) == 0).numpy()
    for form in (matrix, matrix * 1.0, scipy.sparse.csr_matrix(matrix)):
        assert opened(X, form, "multilabel").targets.tolist() == matrix.tolist()
    for form, needs in ((matrix, "labels"), (2 * matrix, "multilabel")):
        with pytest.raises(ValueError, match="one for each row"):
            opened(X, form, needs)


@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        (Y.float(), torch.float32),
        (Y, torch.float32),
        (Y.double() + 1.7e9, torch.float64),
        (Y + 1_700_000_000, torch.float64),
    ],
)
def test_values_keep_their_precision_beside_float32_rows(y, dtype):
    shard = opened(X.float(), y)
    assert (shard.rows.dtype, shard.target_dtype) == (torch.float32, dtype)
    close(shard.targets, y, 0)


def accelerated(rank, count, **options):
    loader = DataLoader(X, 4, shuffle=True)
    return prepare_data_loader(loader, num_processes=count, process_index=rank, **options)


class Lasting(DataLoader):
    """Keeps its workers between epochs by an endless batch sampler, as timm's loader does."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.steps = len(self)
        vars(self)["batch_sampler"] = itertools.cycle(self.batch_sampler)
        self.iterator = super().__iter__()

    def __iter__(self):
        return itertools.islice(self.iterator, self.steps)


LOADERS = {
    "lasting": lambda: Lasting(X, 7, sampler=WeightedRandomSampler(Y + 1, 30)),
    "shuffled": lambda: DataLoader(X, 7, shuffle=True, drop_last=True),
    "last dropped": lambda: DataLoader(X, 7, drop_last=True),
    "distributed": lambda: DataLoader(X, 7, sampler=DistributedSampler(X, 3, 1)),
    "strided": lambda: DataLoader(X, 7, sampler=DistributedSampler(X, 3, 1, shuffle=False)),
    "weighted": lambda: DataLoader(X, 7, sampler=WeightedRandomSampler(Y + 1, 40)),
    "listed": lambda: DataLoader(X, 2, sampler=[9, 3, 5]),
    "batch sampler": lambda: DataLoader(X, batch_sampler=BatchSampler(RandomSampler(X), 7, False)),
    "whole batches": lambda: DataLoader(X, None, sampler=BatchSampler(RandomSampler(X), 7, False)),
    "accelerate": lambda: accelerated(0, 1, use_seedable_sampler=True),
    "accelerate shard": lambda: accelerated(1, 2),
    "accelerate split": lambda: accelerated(1, 2, split_batches=True),
}


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("limit", [None, 100])
def test_the_datasets_targets_are_lined_up_with_any_sampler(name, limit):
    state = torch.get_rng_state()
    loader = LOADERS[name]()
    torch.set_rng_state(state)
    shard = opened(loader, Y, weights=Y + 1, memory_limit=limit)
    close(shard.targets, numbers_read(shard))
    close(shard.weights, numbers_read(shard) + 1)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_ranks_part_keeps_its_samplers_order():
    loader = LOADERS["distributed"]()
    assert numbers_read(opened(loader, Y)).tolist() == list(loader.sampler)


def test_accelerates_ranks_share_out_the_dataset():
    read = [numbers_read(opened(accelerated(rank, 2), Y)) for rank in range(2)]
    close(torch.cat(read).sort().values, Y)


def test_targets_whose_order_is_in_doubt_are_refused():
    backwards = DataLoader(X, 7, sampler=range(39, -1, -1))
    by_name = {str(row): row for row in X}
    named = DataLoader(by_name, 7, sampler=SubsetRandomSampler(list(by_name)))
    for loader, y in ((LOADERS["distributed"](), Y[:14]), (backwards, Y), (named, Y)):
        with pytest.raises(ValueError, match="cannot be lined up"):
            opened(loader, y)
    with pytest.raises(ValueError, match="cannot be lined up"):
        opened(X, DataLoader(Y, 7, sampler=WeightedRandomSampler(Y + 1, 40)))
    close(opened(LOADERS["listed"](), [9, 3, 5]).targets, [9, 3, 5])


def test_ranks_agree_on_targets_weights_and_columns(ranks):
    def uneven(rank, group):
        x, y, weights = [(X[:0], None, None), (X, Y.float(), 0), (X, Y.double(), Y)][rank]
        shard = opened(x, y, group=group, weights=weights)
        return len(shard.targets), shard.target_dtype, float(shard.weights.sum())

    double = torch.float64
    assert ranks.run(3, uneven) == [(0, double, 0), (40, double, 0), (40, double, 780)]

    def unweighted(rank, group):
        return opened(X, Y, group=group, weights=Y if rank else None)

    def reordered(rank, group):
        return opened(
            pd.DataFrame(X.numpy(), columns=[["a", "b"], ["b", "a"]][rank]), Y, group=group
        )

    for body, message in ((unweighted, "sample_weight"), (reordered, "columns=")):
        assert all(message in str(error) for error in ranks.outcomes(2, body))


def test_targets_beyond_int64_are_values_but_no_labels():
    large = np.resize(np.array([2**63, 2**63 + 2**20], np.uint64), 40)
    close(opened(X, large).targets, large.astype(float))
    for labels in (large, large.astype(float)):
        with pytest.raises(ValueError, match="fit in int64"):
            opened(X, labels, needs="labels")


def test_text_labels_get_a_remedy_of_their_own():
    with pytest.raises(TypeError, match="text labels encoded as integers"):
        opened(X, pd.Series(["a", "b"] * 20), needs="labels")
