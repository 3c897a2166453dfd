import copy
import pickle

import lightning
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from training import dataset, pairs, trainer

from torch_oasis.lightning import KernelClassifier, SparseCodeClassifier

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|no `val_dataloader`|tensorboardX|batches)"
)

X, Y, _ = dataset().tensors
SOFT = 0.8 * nn.functional.one_hot(Y) + 0.2 / 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: KernelClassifier(4, 3, 16, loss="hinge", bandwidth=3.0),
        lambda: KernelClassifier(
            4, 3, 16, hidden=[8, 5], learn_landmarks=True, learn_bandwidth=True
        ),
        lambda: SparseCodeClassifier(4, 3, 12, 3, hidden=[6], num_landmarks=16),
    ],
)
@pytest.mark.parametrize("package", [pl, lightning])
def test_classifiers(tmp_path, make, package):
    torch.manual_seed(0)
    model, run = make(), trainer(max_epochs=6, logger=True, package=package)
    before = copy.deepcopy(model.encoder.state_dict())
    run.fit(model, pairs(), pairs())
    assert run.test(model, pairs(), verbose=False)[0]["test_accuracy"] > 0.9
    assert not any(
        torch.equal(value, model.encoder.state_dict()[name]) for name, value in before.items()
    )
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = type(model).load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert torch.equal(loaded(X), model(X))
    assert torch.equal(torch.cat(run.predict(model, pairs())), model(X).argmax(1))


def test_own_encoder_is_passed_again(tmp_path):
    model, run = KernelClassifier(5, 3, 16, encoder=nn.Linear(4, 5)), trainer()
    run.fit(model, pairs())
    run.save_checkpoint(tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="encoder="):
        KernelClassifier.load_from_checkpoint(tmp_path / "model.ckpt")
    loaded = KernelClassifier.load_from_checkpoint(tmp_path / "model.ckpt", encoder=nn.Linear(4, 5))
    assert torch.equal(loaded(X), model(X))


def test_each_validation_loader_has_its_own_accuracy():
    x, y, _ = dataset().tensors
    run, wrong = trainer(logger=False, max_epochs=6), DataLoader(TensorDataset(x, (y + 1) % 3), 24)
    run.fit(KernelClassifier(4, 3, 16), pairs(), [pairs(), wrong])
    assert run.callback_metrics["val_accuracy/dataloader_idx_0"] > 0.9
    assert run.callback_metrics["val_accuracy/dataloader_idx_1"] < 0.1


def test_one_model_goes_from_one_trainer_to_the_other():
    class Own(KernelClassifier):
        def val_dataloader(self):
            return pairs()

        def on_train_epoch_end(self):
            super().on_train_epoch_end()
            self.log("own", 1.0)

    model = Own(4, 3, 8)
    for package in (lightning, pl, lightning):
        run = trainer(package=package, logger=False, max_epochs=1, accumulate_grad_batches=2)
        run.fit(model, pairs())
        assert {"own", "val_loss"} <= run.callback_metrics.keys()


@pytest.mark.parametrize("kind", [KernelClassifier, SparseCodeClassifier])
def test_numpy_settings_are_stored_as_plain_values(tmp_path, kind):
    settings = {"hidden": np.array([6]), "lr": np.float32(0.5), "loss": np.str_("hinge")}
    settings["class_weight"] = {np.int64(1): torch.tensor(2.0)}
    model, run = kind(np.int32(4), Y.numpy().max() + 1, np.int64(6), **settings), trainer()
    run.fit(model, pairs())
    run.save_checkpoint(tmp_path / "model.ckpt")
    stored = torch.load(tmp_path / "model.ckpt", weights_only=True)["hyper_parameters"]
    assert (stored["num_classes"], stored["class_weight"]) == (3, [1, 2, 1])
    assert b"numpy" not in pickle.dumps(model.hparams_initial)
    assert torch.equal(kind.load_from_checkpoint(tmp_path / "model.ckpt")(X), model(X))


def measured(y, **settings):
    """A model that has taken one step, and its test figures on one batch."""
    data = DataLoader(TensorDataset(X, y), 96)
    model, run = KernelClassifier(4, 3, 8, **settings), trainer(max_steps=1, logger=False)
    run.fit(model, data)
    return model(X).detach(), run.test(model, data, verbose=False)[0]


@pytest.mark.parametrize("weight", [None, [1.0, 5.0, 0.5]])
@pytest.mark.parametrize("kind", ["uint8", "whole floats", "soft", "ignored"])
def test_loss_and_accuracy_take_the_labels_of_cross_entropy(kind, weight):
    ignored = Y.masked_fill(X[:, 0] > X[:, 0].median(), -100)
    given = {"uint8": Y.byte(), "whole floats": Y.double(), "soft": SOFT, "ignored": ignored}[kind]
    scores, figures = measured(given, class_weight=weight, method="supervised")
    y = given if kind == "soft" else given.long()
    expected = nn.functional.cross_entropy(scores, y, weight and torch.tensor(weight))
    counted = ignored >= 0 if kind == "ignored" else slice(None)
    assert figures["test_loss"] == pytest.approx(float(expected), rel=1e-5)
    right = (scores.argmax(1) == Y)[counted]
    assert figures["test_accuracy"] == pytest.approx(float(right.float().mean()))


def test_hinge_loss_takes_class_weights():
    scores, figures = measured(Y, class_weight={2: 3}, loss="hinge")
    margins = (1 - scores.gather(1, Y[:, None]) + scores).clamp(min=0).sum(1) - 1
    assert figures["test_loss"] == pytest.approx(float((margins * (1 + 2 * (Y == 2))).mean() / 3))


@pytest.mark.filterwarnings("ignore:.*self.log")
@pytest.mark.parametrize("loss", ["hinge", "cross_entropy"])
def test_losses_and_their_gradients_are_torchs_on_any_device(device, loss):
    model = KernelClassifier(4, 3, 8, loss=loss, class_weight=[1, 2, 3])
    model.layer.fit(X)
    model.head.weight.data.mul_(9)  # so that some margins are met
    oracle = nn.functional.multi_margin_loss if loss == "hinge" else nn.functional.cross_entropy
    expected = oracle(model(X), Y, weight=torch.tensor([1.0, 2.0, 3.0]))
    (gradient,) = torch.autograd.grad(expected, model.head.weight)
    found = model.to(device).training_step((X.to(device), Y.to(device)), 0)
    close(found, expected, 1e-4)
    close(torch.autograd.grad(found, model.head.weight)[0], gradient, 1e-4)


def test_a_batch_of_ignored_rows_does_no_harm():
    data = DataLoader(TensorDataset(X, Y.masked_fill(torch.arange(96) < 24, -100)), 24)
    model, run = KernelClassifier(4, 3, 16), trainer(max_epochs=6)
    run.fit(model, data, data)
    assert run.callback_metrics["val_loss"] < 1
    assert run.callback_metrics["val_accuracy"] > 0.9


@pytest.mark.parametrize(
    ("y", "settings", "error"),
    [
        (Y + 0.5, {}, r"label is \d.5"),
        (Y + 1, {}, "label is 3"),
        (Y - 1, {}, "label is -1"),
        (Y / 0, {}, "label is (nan|inf)"),
        (Y[:, None], {}, r"shape \(96, 1\)"),
        (SOFT.log(), {}, "negative"),
        (SOFT, {"loss": "hinge"}, "cross_entropy"),
        (Y, {"class_weight": [1, 2]}, "classes 0 to 2"),
        (Y, {"class_weight": {3: 2}}, "classes 0 to 2"),
        (Y, {"class_weight": [1, 2, -1]}, "class_weight must lie"),
    ],
)
def test_bad_labels_and_weights(y, settings, error):
    with pytest.raises(ValueError, match=error):
        measured(y, **settings)


def test_dict_batches():
    data = DataLoader([{"label": y, "image": x} for x, y in zip(X, Y, strict=True)], 24)
    model, run = KernelClassifier(4, 3, 16, method="supervised"), trainer(max_epochs=6)
    run.fit(model, data)
    assert (torch.cat(run.predict(model, data)) == Y).float().mean() > 0.9
    with pytest.raises(ValueError, match="dicts of one input"):
        run.test(model, DataLoader([{"a": X[0], "b": X[0], "y": Y[0]}]))
