"""What commit f05764e stored opens whole, and gives what it gave then."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close
from safetensors.torch import load_file
from torch import nn

from torch_oasis import KernelHead, NystromFeatures, kernels
from torch_oasis._cli import main
from torch_oasis.lightning import KernelClassifier

STORED = Path(__file__).parent / "fixtures" / "v1" / "second"
EXPECTED = torch.load(STORED / "expected.pt", weights_only=True)
X, TRAIN = EXPECTED["x"], EXPECTED["train"]
MODULES = sorted(path.stem for path in STORED.glob("modules/*.pkl"))
ESTIMATES = dict(np.load(STORED / "estimators" / "expected.npz"))
PREDICTIONS = {
    "plain.csv": "--std --novelty",
    "commas.csv": "--std",
    "bare.csv": "",
    "mixed.csv": "--std",
    "labelled.csv": "--probabilities",
    "typed.parquet": "--probabilities",
    "sparse.svm": "--probabilities",
}

pytestmark = pytest.mark.filterwarnings(
    "ignore:Under torch",  # the oldest supported torch has a warning for every file
    "ignore::sklearn.exceptions.InconsistentVersionWarning",  # any other scikit-learn has one too
)


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pkl").read_bytes())


def same(found, expected):
    if expected.is_floating_point():
        close(found, expected, 1e-5)
    else:
        assert found.dtype == expected.dtype
        assert torch.equal(found, expected)


def from_pickle(name):
    return unpickled(f"modules/{name}")


def from_file(name):
    return type(from_pickle(name)).load(STORED / "modules" / f"{name}.pt")


def from_state_dict(name):
    module = from_pickle(name)
    for tensor in module.state_dict().values():
        tensor.zero_()
    module.load_state_dict(EXPECTED[f"{name}/state"])
    return module


def stored_again(name):
    module = pickle.loads(pickle.dumps(from_pickle(name)))
    module.save("again.pt")
    return type(module).load("again.pt")


@pytest.mark.parametrize("opened", [from_pickle, from_file, from_state_dict, stored_again])
@pytest.mark.parametrize("name", MODULES)
@torch.no_grad()
def test_modules(name, opened):
    module = opened(name)
    x = X @ TRAIN.T + 1 if "precomputed" in name else X
    looks = {
        "forward": lambda: module(x),
        "std": lambda: module.predict(x, return_std=True)[1],
        "predict": lambda: module.predict(x),
        "predict_proba": lambda: module.predict_proba(x),
        "labels": lambda: module.labels,
        "indices": lambda: getattr(module, "layer", module).indices,
    }
    for look, expected in EXPECTED[name].items():
        same(looks[look](), expected)


def network():
    head = KernelHead(6, 2, 5, kernels.Gaussian(learnable=True), learn_landmarks=True)
    return nn.Sequential(nn.Linear(3, 4), NystromFeatures(4, 6), head)


@pytest.mark.parametrize("pickled", [False, True])
def test_training_resumes(pickled):
    if pickled:
        model, optimizer = unpickled("training")
    else:
        stored = torch.load(STORED / "training.pt", weights_only=True)
        model = network()
        optimizer = torch.optim.AdamW(model.parameters())
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
    model(TRAIN).square().mean().backward()
    optimizer.step()
    close(model(X), EXPECTED["training"], 1e-4)


def test_a_lightning_checkpoint_and_its_callback():
    model = KernelClassifier.load_from_checkpoint(STORED / "classifier.ckpt", weights_only=True)
    same(model.eval()(X), EXPECTED["classifier.ckpt"])
    callback = unpickled("callback")
    assert (callback.max_samples, callback.state_dict()["epoch"]) == (30, 1)


def test_a_pretrained_folder():
    transformers = pytest.importorskip("transformers")

    class Net(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.parts = network()
            self.post_init()

    with pytest.warns(UserWarning, match="indices.*load_state_dict"):
        model = Net.from_pretrained(STORED / "pretrained")
    same(model.parts(X), EXPECTED["pretrained"]["forward"])
    model.load_state_dict(load_file(STORED / "pretrained" / "model.safetensors"), strict=False)
    same(model.parts[1].indices, EXPECTED["pretrained"]["indices"])


@pytest.mark.parametrize("key", ESTIMATES)
def test_estimators(key):
    name, method = key.split("/")
    x = X.double().numpy()
    if "frame" in name:
        x = pd.DataFrame(x * [1, 100, 0.01], columns=list("abc"))
    first = unpickled(f"estimators/{name}")
    for estimator in (first, pickle.loads(pickle.dumps(first))):
        if method == "std":
            found = estimator.predict(x, return_std=True)[1]
        else:
            found = getattr(estimator, method)(x)
        if found.dtype.kind == "f":
            close(found, ESTIMATES[key], 1e-7)
        else:
            assert found.tolist() == ESTIMATES[key].tolist()


def test_an_unfitted_estimator():
    estimator = unpickled("estimators/unfitted")
    assert estimator.get_params()["time_budget"] == 5
    assert estimator.fit(TRAIN.numpy(), TRAIN[:, 0].numpy()).best_score_ > 0.9


@pytest.mark.parametrize("name", PREDICTIONS)
def test_models_of_the_train_command(name):
    data = STORED / "tables" / name
    files = [str(data.with_suffix(".pt")), str(data)]
    assert main(["predict", *files, "--out", "found.csv", *PREDICTIONS[name].split()]) == 0
    expected = pd.read_csv(data.with_suffix(".expected.csv"))
    pd.testing.assert_frame_equal(pd.read_csv("found.csv"), expected, rtol=1e-4, atol=1e-5)


def test_a_peft_adapter():
    peft = pytest.importorskip("peft")
    expected = torch.load(STORED / "adapter" / "expected.pt", weights_only=True)
    base = nn.Sequential(nn.Linear(3, 4), KernelHead(4, 2, 5))
    base[0].load_state_dict(expected["base"])
    renamed = {r"\.indices$": ".indices_bytes"}
    model = peft.PeftModel.from_pretrained(base, STORED / "adapter", key_mapping=renamed)
    same(model(X), expected["forward"])
    same(base[1].modules_to_save["default"].layer.indices, expected["indices"])
