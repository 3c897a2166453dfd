"""`farthest_points` takes what one pass a pick takes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import blobs, farthest_first, lattice, normal
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import farthest_points
from torch_oasis._runtime import memory
from torch_oasis._selection.farthest import search


@pytest.fixture
def small_pools(monkeypatch):
    """Many rounds, and rows left out of each, from little data."""
    monkeypatch.setattr(search, "POOL", 16)


@pytest.mark.parametrize("core", ["", "off"])
@given(
    n=st.integers(1, 150),
    d=st.integers(1, 20),
    levels=st.sampled_from([1, 2, 3, 1000]),
    share=st.floats(0, 1),
    pool=st.sampled_from([1, 4, 1024]),
)
def test_small_data_with_ties_and_duplicates(core, n, d, levels, share, pool):
    x = torch.from_numpy(np.random.default_rng(n).integers(levels, size=(n, d))).float()
    count, start = max(round(share * n), 1), d % n
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_OASIS_CORE", core)
        patch.setattr(search, "POOL", pool)
        assert farthest_points(x, count, start=start).tolist() == farthest_first(x, count, start)


def test_many_rounds_at_any_number_of_threads():
    x = blobs(6000, 40, 24)[0].float()
    expected = farthest_first(x, 1200)
    assert farthest_points(x, 1200).tolist() == expected
    torch.set_num_threads(3)
    try:
        assert farthest_points(x, 1200).tolist() == expected
    finally:
        torch.set_num_threads(1)


def sources(x):
    np.save("rows.npy", x.numpy())
    return {
        "array": x.numpy(),
        "columns first": np.asfortranarray(x.numpy()),
        "transposed": x.T.contiguous().T,
        "memory map": np.load("rows.npy", mmap_mode="r"),
        "half": x.half(),
        "integers": x.long(),
        "lists": x.tolist(),
        "gradients": x.clone().requires_grad_(),
        "sparse": x.to_sparse(),
        "scipy": scipy.sparse.csr_array(x.numpy()),
        "loader": DataLoader(TensorDataset(x, x[:, 0]), batch_size=64),
        "loader of transposes": DataLoader(x, 64, collate_fn=lambda rows: torch.stack(rows, 1).T),
        "frame": pd.DataFrame(x.numpy()),
    }


def test_every_source_of_rows(small_pools):
    x = (4 * normal(300, 9)).round().relu().float()
    expected = farthest_first(x, 40)
    for name, source in sources(x).items():
        assert farthest_points(source, 40).tolist() == expected, name


def test_a_stream_and_centres_that_do_not_fit_in_memory(small_pools, monkeypatch):
    x = normal(400, 200)
    monkeypatch.setattr(memory, "default_limit", lambda *_: 400_000)  # the rows take 640,000
    for source in (x, DataLoader(x, batch_size=100)):
        assert farthest_points(source, 120).tolist() == farthest_first(x, 120)


def test_the_default_device_and_autocast_change_nothing(any_default_device):
    x = normal(300, 20, dtype=torch.float32)
    with torch.autocast("cpu"):
        assert farthest_points(x, 30).tolist() == farthest_first(x, 30)


def test_on_an_accelerator(device, small_pools):
    x = normal(500, 7, dtype=torch.float32) + 1000
    picks = farthest_points(x.to(device), 25)
    assert picks.device == device
    assert picks.tolist() == farthest_first(x, 25)


@pytest.mark.parametrize("cuts", [[300], [0, 500], [200, 210]], ids=str)
def test_ranks_take_what_one_process_takes(ranks, cuts):
    cases = [lattice(30), normal(900, 17, dtype=torch.float32) + 1e4, lattice(3).repeat(100, 1)]
    cases.append(lattice(30).to_sparse())

    def body(rank, group):
        from torch_oasis._selection.farthest import search

        own = torch.arange(900).tensor_split(cuts)[rank]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(search, "POOL", 64)
            shards = [x.index_select(0, own) for x in cases]
            return [farthest_points(x, 40, start=450, group=group).tolist() for x in shards]

    expected = [farthest_first(x.to_dense(), 40, 450) for x in cases]
    assert ranks.run(len(cuts) + 1, body) == [expected] * (len(cuts) + 1)


def test_ranks_fail_together(ranks):
    def disagree(rank, group):
        farthest_points(normal(9, 2), 3 + rank, group=group)

    def spoil(rank, group):
        farthest_points(normal(9, 2) / rank, 3, group=group)

    assert all("count=" in str(error) for error in ranks.outcomes(2, disagree))
    assert all("inf at row 0" in str(error) for error in ranks.outcomes(2, spoil))


def test_progress(capsys):
    farthest_points(normal(50, 2), 20, progress=True)
    assert "20/20" in capsys.readouterr().err


def test_start_may_come_from_argmax():
    x = normal(50, 2)
    assert farthest_points(x, 2, start=x[:, 0].argmax())[0] == x[:, 0].argmax()


@pytest.mark.parametrize(
    ("data", "count", "start", "error", "message"),
    [
        (normal(5, 2), 6, 0, ValueError, "only 5 rows; ask for at most"),
        (normal(5, 2), 0, 0, ValueError, "count must be at least 1"),
        (normal(5, 2), 0.5, 0, TypeError, "count must be an integer"),
        (normal(5, 2), 2, 5, ValueError, "start is 5"),
        (normal(5, 2), 2, -1, ValueError, "start must be at least 0"),
        (normal(0, 2), 1, 0, ValueError, "empty"),
        (normal(5, 2).log(), 2, 0, ValueError, "NaN at row 0"),
        (torch.tensor([[3e38], [-3e38]]), 2, 0, ValueError, "overflow; rescale"),
    ],
)
def test_bad_input(data, count, start, error, message):
    with pytest.raises(error, match=message):
        farthest_points(data, count, start=start)
