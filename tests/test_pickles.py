"""Users' own pickles of a release's objects open whole."""

import pickle
from pathlib import Path

import pytest
import torch
from oracles import close

PICKLES = Path(__file__).parent / "fixtures" / "v1" / "pickles"
EXPECTED = torch.load(PICKLES / "expected.pt", weights_only=True)
X, TRAIN = EXPECTED.pop("x"), EXPECTED.pop("train")


def load(name):
    return pickle.loads((PICKLES / f"{name}.pkl").read_bytes())


def output(name, thing):
    if name == "pipeline":
        return thing.predict(X.numpy())
    if name.startswith("Selection"):
        return thing.features(X)
    if name == "layer.unfitted":
        thing.fit(TRAIN)
    with torch.no_grad():
        return thing(X @ TRAIN.T if name == "layer.precomputed" else X)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_pickle_gives_what_it_gave_and_can_be_pickled_again(name):
    single = name in ("layer.float32", "KernelClassifier") or "Code" in name
    for thing in (load(name), pickle.loads(pickle.dumps(load(name)))):
        close(output(name, thing), EXPECTED[name], 1e-5 if single else 1e-9)


def test_a_pickled_callback_keeps_its_schedule():
    callback = load("LandmarkRefresh")
    assert (callback.max_samples, callback.state_dict()["epoch"]) == (40, 1)
