"""The models that `predict` takes, behind one interface."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._models.ridge import KernelRidge, KernelRidgeClassifier
from .._runtime import checks, storage
from .._runtime.module import read_model


class Ridge:
    """A model from `train`, or a ridge model that was saved from Python.

    Attributes:
        inputs: The names of its features, or their number.
        stored: The schema, and the target's name.
        labels: A classifier's, in the order of its probabilities.
    """

    def __init__(self, path: Path, content: dict[str, Any], device: torch.device) -> None:
        self._model: KernelRidge | KernelRidgeClassifier
        if content.get("kind") == KernelRidgeClassifier.__name__:
            self._model, self.stored = read_model(KernelRidgeClassifier, path, content=content)
        else:
            self._model, self.stored = read_model(KernelRidge, path, content=content)
        self._model.to(device)
        self.inputs = self._model._column_names or self._model.layer.in_features
        self.labels = self.stored.get("labels")
        if not self._model.layer.is_fitted:
            raise ValueError(f"{path} holds an unfitted model; fit it before saving it.")
        if isinstance(self._model, KernelRidgeClassifier):
            self.labels = self.labels or [str(label) for label in self._model.classes.tolist()]

    def classes(self, x: Tensor) -> Tensor:
        """Each row's place among the labels."""
        assert isinstance(self._model, KernelRidgeClassifier)
        return torch.searchsorted(self._model.classes, self._one_each(self._model.predict(x)))

    def probabilities(self, x: Tensor) -> Tensor:
        """`(n, classes)`."""
        assert isinstance(self._model, KernelRidgeClassifier)
        return self._model.predict_proba(x)

    def values(self, x: Tensor, std: bool) -> list[Tensor]:
        """The predictions and, if it is wanted, their deviation."""
        model = self._model
        if std and not isinstance(model, KernelRidgeClassifier):
            return [self._one_each(result) for result in model.predict(x, return_std=True)]
        return [self._one_each(model.predict(x))]

    def novelty(self, x: Tensor) -> Tensor:
        """The share of each row that the landmarks leave unexplained."""
        return self._model.layer.residuals(x)

    def _one_each(self, result: Tensor) -> Tensor:
        if result.numel() != len(result):
            raise ValueError("This model predicts several targets for each row; call it in Python.")
        return result.reshape(-1)


class Trained:
    """A checkpoint from `fit`, with the same attributes as `Ridge`."""

    def __init__(self, path: Path, checkpoint: dict[str, Any], device: torch.device) -> None:
        from ..lightning import KernelClassifier, SparseCodeClassifier  # slow to import

        self._settings = settings = checkpoint.get("hyper_parameters", {})
        try:
            cls = SparseCodeClassifier if "num_atoms" in settings else KernelClassifier
            self._model = cls(**settings)
            self._model.load_state_dict(checkpoint["state_dict"])
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"{path} is the checkpoint of a module with code of your own, which is never "
                "stored; load it in Python."
            ) from error
        self._model.to(device).eval()
        self.inputs = settings["in_features"]
        self.stored = checkpoint.get("Arrays", {})
        self.labels = self.stored.get("labels")
        if self.labels is None:
            checks.warn(f"{path} holds no labels, so classes are numbered from 0 in sorted order.")
            self.labels = [str(i) for i in range(settings["num_classes"])]

    def classes(self, x: Tensor) -> Tensor:
        """Each row's place among the labels."""
        return self._model(x.to_dense()).argmax(1)

    def probabilities(self, x: Tensor) -> Tensor:
        """`(n, classes)`."""
        if self._settings["loss"] != "cross_entropy":
            raise ValueError(
                f"The {self._settings['loss']} loss gives no probabilities; leave out "
                "--probabilities, or fit with --model.loss cross_entropy."
            )
        return self._model(x.to_dense()).softmax(1)

    def novelty(self, x: Tensor) -> Tensor:
        """The share of each encoded row that the landmarks leave unexplained."""
        if not self._settings["num_landmarks"]:
            raise ValueError(
                "This model has no landmarks to judge novelty by; leave out --novelty."
            )
        encoded = self._model.encoder(x.to_dense().to(self._model.head.weight.dtype))
        return self._model.layer.residuals(encoded)  # type: ignore[operator]


def read_predictor(path: Path, device: torch.device) -> Ridge | Trained:
    """Either kind of model, without running anything in its file."""
    content = storage.read_tensors(path, "a model from train or a checkpoint from fit")
    entries = content if isinstance(content, dict) else {}
    if entries.get("kind") == "NystromFeatures":
        raise ValueError(f"{path} holds only landmarks; use transform, or make a model with train.")
    return (
        Trained(path, entries, device) if "state_dict" in entries else Ridge(path, entries, device)
    )
