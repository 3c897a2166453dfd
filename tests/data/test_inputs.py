"""Every method of every model takes, and refuses, the same inputs."""

import copy
import pickle
from functools import cache

import datasets
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
import zarr
from oracles import blobs, close
from torch.utils.data import DataLoader, DistributedSampler, SubsetRandomSampler, TensorDataset

import torch_oasis as oasis
from torch_oasis import NystromFeatures

X, Y = blobs(60)
NAMES = ["a", "b", "c", "d"]
FRAME = pd.DataFrame(X.numpy(), columns=NAMES)


def layer():
    return NystromFeatures(4, 12)


def supervised(model):
    return lambda x: model().fit(x, Y)


def unsupervised(model):
    return lambda x: model().fit(x)


# How to fit each; its methods that autograd follows; and those that give final answers.
MODELS = {
    "selection": (lambda x: oasis.select_landmarks(x, 12), "features columns residuals", "error"),
    "layer": (unsupervised(layer), "forward residuals", "refit refresh"),
    "ridge": (supervised(lambda: oasis.KernelRidge(layer())), "forward", "predict deviation"),
    "exact ridge": (
        supervised(lambda: oasis.KernelRidge(layer(), 0.1, exact=True)),
        "forward",
        "predict deviation",
    ),
    "classifier": (
        supervised(lambda: oasis.KernelRidgeClassifier(layer())),
        "forward",
        "predict predict_proba",
    ),
    "eigen": (unsupervised(lambda: oasis.KernelEigen(layer(), 2)), "forward", ""),
    "pca": (unsupervised(lambda: oasis.KernelPCA(layer(), 2)), "forward", ""),
    "diffusion": (unsupervised(lambda: oasis.DiffusionMap(layer(), 2)), "forward", ""),
    "clustering": (
        unsupervised(lambda: oasis.SpectralClustering(layer(), 3)),
        "forward",
        "predict",
    ),
    "seed": (
        supervised(lambda: oasis.SEED(4, 4, 2)),
        "forward reconstruct",
        "predict outlier_scores clusters",
    ),
}
CALLS = {
    "error": lambda selection, x: torch.tensor(oasis.approximation_error(selection, x)),
    "refit": lambda model, x: copy.deepcopy(model).fit_transform(x),
    "refresh": lambda model, x: copy.deepcopy(model).refresh(x).landmarks,
    "deviation": lambda model, x: model.predict(x, return_std=True)[1],
    "clusters": lambda model, x: model.cluster(x, 2),
}
every_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name):
    return MODELS[name][0](FRAME)


def methods(name):
    return " ".join(MODELS[name][1:]).split()


def call(model, method, x):
    return CALLS[method](model, x) if method in CALLS else getattr(model, method)(x)


@cache
def expected(name, method):
    return call(fitted(name), method, X)


def in_hdf5(x):
    file = h5py.File(str(id(x)), "w", driver="core", backing_store=False)
    return file.create_dataset("x", data=x)


def shuffled(x, sampler):
    dataset = TensorDataset(torch.from_numpy(x))
    return DataLoader(dataset, 16, sampler=sampler(dataset))


def prepared(x):
    from accelerate.data_loader import prepare_data_loader

    return prepare_data_loader(DataLoader(x, 16, shuffle=True), torch.device("cpu"))


MATRICES = {
    "list": np.ndarray.tolist,
    "list of rows": list,
    "list of batches": lambda x: list(torch.from_numpy(x).split(16)),
    "list of pairs": lambda x: list(DataLoader(TensorDataset(torch.from_numpy(x), Y), 16)),
    "iterator": lambda x: iter(np.array_split(x, 7)),
    "sparse": scipy.sparse.csr_matrix,
    "frame of arrays": lambda x: pd.DataFrame({"x": list(x)}),
    "polars": pl.DataFrame,
    "polars array column": lambda x: pl.Series("x", x),
    "polars frame of arrays": lambda x: pl.DataFrame({"x": x[:, :3], "z": x[:, 3]}),
    "arrow lists": lambda x: pa.table({"x": x.tolist()}),
    "hugging face": lambda x: datasets.Dataset.from_dict({"x": x[::-1]}).select(range(59, -1, -1)),
    "hugging face column": lambda x: datasets.Dataset.from_dict({"x": x, "y": Y})["x"],
    "hugging face loader": lambda x: DataLoader(datasets.Dataset.from_dict({"x": x}), 16),
    "hdf5": in_hdf5,
    "distributed sampler": lambda x: shuffled(x, lambda each: DistributedSampler(each, 1, 0)),
    "subset sampler": lambda x: shuffled(x, lambda each: SubsetRandomSampler(range(len(each)))),
    "accelerate": prepared,
}
STACKS = {"tensor": torch.from_numpy, "list": list, "hdf5": in_hdf5, "zarr": zarr.array}
TABLES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": pa.Table.from_pandas,
    "hugging face": datasets.Dataset.from_pandas,
    "chunks": lambda frame: iter([frame[:25], frame[25:].iloc[:, ::-1]]),
    "list of chunks": lambda frame: [frame[:25], frame[25:].iloc[:, ::-1]],
}


@every_model
def test_any_container_of_rows_works_in_every_method(name):
    for form, make in MATRICES.items():
        model = MODELS[name][0](make(X.numpy()))
        for method in methods(name):
            found, wanted = call(model, method, make(X.numpy())), expected(name, method)
            torch.testing.assert_close(found, wanted, msg=f"{method} of {form}")


@every_model
def test_leading_dimensions_are_kept(name):
    for make in STACKS.values():
        stack = make(X.numpy().reshape(5, 12, 4))
        model = fitted(name) if name == "selection" else MODELS[name][0](stack)
        for method in methods(name):
            found, wanted = call(model, method, stack), expected(name, method)
            if method not in ("error", "refresh", "clusters"):
                assert found.shape == (5, 12, *wanted.shape[1:])
            close(found.reshape(wanted.shape), wanted)


@every_model
def test_columns_are_matched_by_name(name):
    other = FRAME.assign(note="text")[["d", "note", "b", "a", "c"]]
    for method in set(methods(name)) - {"refit"}:
        for make in TABLES.values():
            close(call(fitted(name), method, make(other)), expected(name, method))
        with pytest.raises(ValueError, match="lacks the fitted columns 'b'"):
            call(fitted(name), method, FRAME.rename(columns={"b": "B"}))


@every_model
def test_names_survive_every_way_of_copying(name):
    model, method = fitted(name), methods(name)[0]
    copies = [pickle.loads(pickle.dumps(model))]
    if name != "selection":
        model.save("model.pt")
        copies += [type(model).load("model.pt"), MODELS[name][0](X + 1)]
        copies[-1].load_state_dict(model.state_dict())
    for each in copies:
        close(call(each, method, FRAME[NAMES[::-1]]), expected(name, method))


@every_model
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_no_answer_is_made_from_nan_or_inf(name, bad):
    spoilt = X.clone()
    spoilt[17, 2] = bad
    refused = [(method, spoilt) for method in MODELS[name][2].split()]
    for form in (spoilt.numpy(), spoilt.tolist(), DataLoader(spoilt, 16)):
        refused += [(method, form) for method in methods(name)]
    for method, x in refused:
        with pytest.raises(ValueError, match="row 17, column 2"):
            call(fitted(name), method, x)


@every_model
def test_a_tensors_nan_is_passed_on_to_its_own_row_alone(name):
    spoilt = X.clone()
    spoilt[17, 2] = np.nan
    for method in MODELS[name][1].split():
        rows = call(fitted(name), method, spoilt).reshape(len(X), -1).isnan().any(1)
        assert rows.nonzero().tolist() == [[17]], method


def test_no_label_is_made_from_scores_that_overflow():
    squares = NystromFeatures(4, 12, lambda x, y: (x @ y.T) ** 2)
    for model in (
        oasis.KernelRidgeClassifier(squares).fit(X, Y),
        oasis.SpectralClustering(squares, 3).fit(X),
    ):
        with pytest.raises(ValueError, match="no finite score"):
            model.predict(X[:1] * 1e300)
    coder = oasis.SEED(4, 4, 2).fit(X, Y)  # it scales each row first, so nothing overflows
    assert torch.equal(coder.predict(X * 1e300), coder.predict(X))


@every_model
def test_what_a_fit_refuses_every_method_refuses(name):
    cases = [
        (X * 1j, TypeError, "complex"),
        (FRAME.assign(b="text"), TypeError, "Column 'b'"),
        (FRAME.assign(b=pd.Timestamp(0)), TypeError, "Column 'b'"),
        ([[1.0, 2.0, 3.0, 4.0], [1.0]], TypeError, "equal length"),
        (np.ma.masked_greater(X.numpy(), 1), ValueError, "NaN at row"),
    ]
    if name != "selection":
        cases.append((X[:, :3], ValueError, "3 features, but 4"))
    for x, error, message in cases:
        with pytest.raises(error, match=message):
            MODELS[name][0](x)
        for method in methods(name):
            with pytest.raises(error, match=message):
                call(fitted(name), method, x)


def test_a_new_fit_forgets_the_names_and_a_refresh_keeps_them():
    model, backwards = layer().fit(FRAME), FRAME[NAMES[::-1]]
    close(model.refresh(X)(backwards), model(X))
    close(model.set_landmarks(backwards[:5]).landmarks[:5], X[:5])
    close(model(backwards.iloc[7]), model(X[7]))
    close(model.fit(X)(backwards), model(X.flip(1)))
    assert "column_names" not in model.state_dict()


def test_a_model_follows_the_names_of_its_fitted_layer_or_else_its_own():
    backwards = FRAME[NAMES[::-1]]
    for first, second in ((FRAME, backwards), (X, FRAME)):
        model = oasis.KernelRidge(layer().fit(first)).fit(second, Y)
        close(model.predict(backwards), expected("ridge", "predict"))


def test_numbered_columns_match_by_number_or_else_by_position():
    numbered = pd.DataFrame(X.numpy())
    model, wanted = layer().fit(numbered), expected("layer", "forward")
    close(model(numbered[[3, 1, 0, 2]]), wanted)
    close(model(FRAME), wanted)
    close(fitted("layer")(numbered), wanted)
    with pytest.raises(ValueError, match="names repeat"):
        fitted("layer")(pd.concat([FRAME, FRAME["a"]], axis=1))
