"""Every form of the same rows gives the same landmarks."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from oracles import close, normal
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from torch_oasis import NystromFeatures, approximation_error, kernels, select_landmarks

PIXELS = np.random.default_rng(0).integers(0, 256, (400, 12), dtype=np.uint8)
PIXELS[PIXELS < 100] = 0


class Pairs(Dataset):
    def __init__(self, x):
        self.x = x

    def __len__(self):
        return len(self.x)

    def __getitem__(self, i):
        return self.x[i], i % 2


class Stream(IterableDataset):
    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return iter(self.x)


def read_only(x):
    x = x.astype(float)
    x.flags.writeable = False
    return x


FORMS = {
    "uint8": lambda x: x,
    "uint8 tensor": torch.tensor,
    "read-only": read_only,
    "reversed": lambda x: x[::-1].astype(float)[::-1],
    "big-endian": lambda x: x.astype(">f8"),
    "column-major": lambda x: np.asfortranarray(x, float),
    "frame": pd.DataFrame,
    "nullable frame": lambda x: pd.DataFrame(x).astype("Int64"),
    "list": lambda x: x.tolist(),
    "scipy": scipy.sparse.csr_matrix,
    "scipy array": scipy.sparse.coo_array,
    "torch sparse": lambda x: torch.tensor(x).double().to_sparse(),
    "dataset": Pairs,
    "dataset of lists": lambda x: Subset(x.tolist(), range(len(x))),
    "dataset of plain pairs": lambda x: Pairs(x.tolist()),
    "loader of plain pairs": lambda x: DataLoader(Pairs(x.tolist()), batch_size=12),
    "tensor dataset": lambda x: TensorDataset(torch.tensor(x)),
    "iterable dataset": Stream,
    "loader": lambda x: DataLoader(Pairs(x), batch_size=37),
    "shuffled loader": lambda x: DataLoader(Pairs(x), batch_size=37, shuffle=True, drop_last=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    x, original = torch.tensor(PIXELS).double(), PIXELS.copy()
    data, expected = FORMS[form](original), select_landmarks(x, 25)
    selection = select_landmarks(data, 25)
    assert torch.equal(selection.indices, expected.indices)
    close(selection.features(data), expected.features(x), 1e-5)
    close(selection.columns(data), expected.columns(x), 1e-5)
    assert approximation_error(selection, data) == pytest.approx(
        approximation_error(expected, x), 1e-4
    )
    layer = NystromFeatures(12, 25)
    close(layer.fit_transform(data), expected.features(x), 1e-5)
    close(layer(data), expected.features(x), 1e-5)
    assert np.array_equal(original, PIXELS)


@pytest.mark.parametrize("kernel", ["gaussian", "linear", "cosine", "laplacian", "polynomial"])
def test_float_input_is_not_modified(kernel):
    x = normal(100, 3) + 50
    NystromFeatures(3, 10, kernel).fit(x)(x)
    assert torch.equal(x, normal(100, 3) + 50)


def test_sources_larger_than_the_limit(tmp_path):
    x = normal(3000, 20)
    np.save(tmp_path / "x.npy", x.numpy())
    expected = select_landmarks(x, 30)
    for data in (np.load(tmp_path / "x.npy", mmap_mode="r"), Pairs(x), DataLoader(Pairs(x), 100)):
        layer = NystromFeatures(20, 30, memory_limit=400_000)
        close(layer.fit_transform(data), expected.features(x))
        assert torch.equal(layer.indices, expected.indices)


def test_rows_that_move_are_kept_or_refused():
    x = normal(3000, 20)
    noisy = DataLoader(x, 100, collate_fn=lambda rows: torch.stack(rows) + np.random.rand())
    for make in (lambda: noisy, lambda: iter(x.split(100))):
        assert select_landmarks(make(), 30).rank == 30
        with pytest.raises((ValueError, MemoryError), match="changed between passes|only once"):
            select_landmarks(make(), 30, memory_limit=400_000)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, pd.DataFrame, Pairs])
def test_bad_values_are_located(form, bad):
    x = normal(50, 4).numpy()
    layer = NystromFeatures(4, 8).fit(x)
    before = layer(x)
    spoilt = 2 * x
    spoilt[17, 2] = bad
    with pytest.raises(ValueError, match="row 17, column 2"):
        layer.fit(form(spoilt))
    assert torch.equal(layer(x), before)


def test_text_column_is_named():
    with pytest.raises(TypeError, match="Column 'sex'"):
        select_landmarks(pd.DataFrame({"size": [1.0, 2.0], "sex": ["F", "M"]}), 1)


@pytest.mark.parametrize("method", ["oasis", "trace", "uniform"])
@pytest.mark.parametrize(
    "kernel", ["gaussian", "cosine", kernels.Diffusion("gaussian", num_samples=3)]
)
def test_sparse_rows_far_too_wide_to_densify(kernel, method):
    narrow = scipy.sparse.random(20_000, 50, density=0.1, format="csr", random_state=0)
    wide = scipy.sparse.csr_matrix(
        (narrow.data, narrow.indices * 10_000, narrow.indptr), (20_000, 500_000)
    )
    selection = select_landmarks(wide, 12, kernel, method=method)  # 80 GB if dense
    expected = select_landmarks(narrow.toarray(), 12, kernel, method=method)
    assert torch.equal(selection.indices, expected.indices)
    close(selection.features(wide), expected.features(narrow.toarray()))


@pytest.mark.filterwarnings("ignore:.*next to nothing")
def test_sparse_precomputed_columns_stay_sparse():
    n = 200_000
    diagonal = 3 + np.random.default_rng(0).random(n)
    matrix = scipy.sparse.diags(
        [np.ones(n - 1), diagonal, np.ones(n - 1)], [-1, 0, 1], format="csr"
    )
    selection = select_landmarks(matrix, 10, "precomputed")
    assert selection.indices.tolist() == np.argsort(-diagonal)[:10].tolist()
    columns = selection.columns(matrix)
    assert columns.is_sparse
    close(columns.to_dense(), matrix[:, selection.indices.numpy()].toarray())


def test_an_empty_list_is_an_empty_batch():
    x = normal(20, 3)
    assert torch.equal(select_landmarks(iter([x, []]), 4).indices, select_landmarks(x, 4).indices)
