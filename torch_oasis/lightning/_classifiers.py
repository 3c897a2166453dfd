"""Ready-made LightningModules: an encoder, kernel features or sparse codes, and a linear head."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from .._layer import NystromFeatures
from .._models.seed import SEED
from .._runtime import checks
from .._runtime.precision import working
from .._training.batches import IGNORED_LABEL
from ..kernels import Gaussian
from ..kernels._names import named_kernel
from ._bases import LightningModule
from ._callback import LandmarkRefresh, averages_weights
from ._labels import checked_labels, class_weights, inputs_of, labels_of
from ._private import replace_initial_settings


def _hinge(scores: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
    """`multi_margin_loss`, which MPS lacks."""
    own = y[:, None]
    violations = (1 + scores - scores.gather(1, own)).relu().scatter(1, own, 0)
    losses = violations.mean(1)
    return (losses if weight is None else losses * weight[y]).mean()


_LOSSES: dict[str, Callable[..., Tensor]] = {
    "cross_entropy": nn.functional.cross_entropy,
    "hinge": _hinge,
}


class Classifier(LightningModule):
    """The training that both classifiers share."""

    encoder: nn.Module
    head: nn.Linear

    def _keep_plain_settings(self) -> None:
        """A checkpoint that holds NumPy's numbers or strings cannot be loaded safely."""
        settings = {name: _plain(value) for name, value in self.hparams.items()}
        for name in ("lr", "head_lr", "weight_decay"):
            checks.number(name, settings[name], zero=True)
        classes = checks.count("num_classes", settings["num_classes"], minimum=2)
        settings["class_weight"] = class_weights(settings["class_weight"], classes)
        self.hparams.update(settings)
        replace_initial_settings(self)

    def _encoder(self, in_features: int, hidden: Sequence[int], encoder: nn.Module | None) -> int:
        """Set the encoder, and return the width of its output."""
        if encoder is not None and len(hidden):
            raise ValueError("Got both encoder and hidden, which builds one; pass one of them.")
        widths = [checks.count("in_features", in_features)]
        widths += [checks.count("Each width in hidden", each) for each in hidden]
        stack = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
        self.encoder = nn.Sequential(*stack[:-1]) if encoder is None else encoder
        return widths[-1]

    def _head(self, width: int, loss: str) -> None:
        self.head = nn.Linear(int(width), self.hparams["num_classes"])
        self._loss = _LOSSES[checks.choice("loss", loss, _LOSSES)]
        self.accuracies = nn.ModuleDict()
        for stage in ("train", "val", "test"):
            self._accuracy(f"{stage}_accuracy")

    def _accuracy(self, key: str) -> Any:
        """The metric of that name. Each loader needs its own, so more are made on demand."""
        if key not in self.accuracies:
            classes = self.head.out_features
            metric = MulticlassAccuracy(classes, average="micro", ignore_index=IGNORED_LABEL)
            self.accuracies[key] = metric.to(self.head.weight.device)
        return self.accuracies[key]

    def _encode(self, x: Tensor) -> Tensor:
        return self.encoder(x.to(self.head.weight.dtype) if x.is_floating_point() else x)

    def _scores(self, features: Tensor) -> Tensor:
        return self.head(features.to(self.head.weight.dtype))

    def _mean_loss(self, scores: Tensor, y: Tensor) -> Tensor:
        if not len(y):
            return scores.sum()  # zero, where a mean would be NaN
        weight = self.hparams.get("class_weight")
        return self._loss(scores, y, weight=None if weight is None else scores.new_tensor(weight))

    def _step(self, batch: Any, stage: str, loader: int = 0) -> Tensor:
        scores = self(inputs_of(batch))
        scores = scores.to(working(scores.dtype))
        y = checked_labels(labels_of(batch), scores, soft=self.hparams["loss"] != "hinge")
        labels = y.argmax(1) if y.is_floating_point() else y
        counted = labels != IGNORED_LABEL
        loss = self._mean_loss(scores[counted], y[counted])
        name = f"{stage}_accuracy"
        accuracy = self._accuracy(key := f"{name}_{loader}" if loader else name)
        accuracy(scores, labels)
        self.log(f"{stage}_loss", loss, sync_dist=stage != "train", batch_size=int(counted.sum()))
        self.log(
            name, accuracy, prog_bar=True, batch_size=len(y), metric_attribute=f"accuracies.{key}"
        )
        return loss

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test", dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(inputs_of(batch)).argmax(-1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Features have norm at most one, so the head needs large weights and a larger rate.
        # Decay would pull landmarks to the origin, so only the head has any.
        rest = [each for name, each in self.named_parameters() if not name.startswith("head.")]
        settings = self.hparams
        head = {"lr": settings["head_lr"], "weight_decay": settings["weight_decay"]}
        groups: list[dict[str, Any]] = [
            {"params": self.head.parameters(), **head},
            {"params": rest},
        ]
        return torch.optim.AdamW(groups, lr=settings["lr"], weight_decay=0)

    def configure_callbacks(self) -> list[Any]:
        """A default `LandmarkRefresh`, unless the Trainer has one or averages a fitted model."""
        given = any(isinstance(each, LandmarkRefresh) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        fitted = all(getattr(each, "is_fitted", True) for each in self.children())
        averaged = averages_weights(self.trainer)
        return [] if given or (fitted and averaged) else [LandmarkRefresh()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = any(name.startswith("encoder.") for name in checkpoint["state_dict"])
        if stored and not self.encoder.state_dict():
            raise ValueError(
                "This checkpoint has your own encoder, and code is never stored; pass it again: "
                "load_from_checkpoint(path, encoder=...)."
            )


class KernelClassifier(Classifier):
    """An optional encoder, `NystromFeatures` and a linear head, trained on `(x, y)` batches.

    It maps inputs to `(batch, num_classes)` logits, Φ(encoder(x)) Wᵀ + b.

    A batch may also be a dict of the input and `"labels"`. Labels are class numbers, with -100
    for a row to ignore, or each class's probability. It brings a default `LandmarkRefresh` unless
    the Trainer has one.

    Args:
        in_features: The width of the input or, with `encoder`, of that encoder's output.
        num_classes: Labels run from 0 to `num_classes` − 1.
        num_landmarks: The width of the features.
        hidden: The widths of a perceptron to use as the encoder.
        encoder: Your own encoder. Pass it again to `load_from_checkpoint`.
        kernel: A kernel's name.
        bandwidth: By default it is estimated at each refresh.
        method: The rule that chooses landmarks.
        learn_landmarks: Whether the landmarks are trained.
        learn_bandwidth: Whether the bandwidth is trained.
        loss: `"cross_entropy"` or `"hinge"`.
        class_weight: Each class's weight in the loss: a list, or a dict of those that are not 1.
        lr: AdamW's rate for all but the head.
        head_lr: Its rate for the head.
        weight_decay: On the head.

    Example:
        >>> from torch_oasis.lightning import KernelClassifier
        >>> model = KernelClassifier(20, 3, num_landmarks=32, hidden=[64, 8])  # for Trainer.fit
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_landmarks: int = 256,
        *,
        hidden: Sequence[int] = (),
        encoder: nn.Module | None = None,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        method: str = "oasis",
        learn_landmarks: bool = False,
        learn_bandwidth: bool = False,
        loss: str = "cross_entropy",
        class_weight: Sequence[float] | Mapping[int, float] | None = None,
        lr: float = 1e-3,
        head_lr: float = 3e-2,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["encoder"])
        self._keep_plain_settings()
        self.layer = NystromFeatures(
            self._encoder(in_features, hidden, encoder),
            num_landmarks,
            named_kernel(kernel, bandwidth=bandwidth, learnable=learn_bandwidth or None),
            method=method,
            learn_landmarks=learn_landmarks,
        )
        self._head(num_landmarks, loss)

    def forward(self, x: Tensor) -> Tensor:
        """The `(n, num_classes)` scores."""
        return self._scores(self.layer(self._encode(x)))


class SparseCodeClassifier(Classifier):
    """An optional encoder, optional kernel features, `SEED` codes and a linear head.

    It maps inputs to `(batch, num_classes)` logits, which are linear in the codes.

    Args:
        num_atoms: The width of the codes.
        sparsity: The most atoms in a code.
        num_landmarks: If given, the codes are those of this many Gaussian `NystromFeatures`.
        bandwidth: Theirs. The other arguments are those of `KernelClassifier`.

    Example:
        >>> from torch_oasis.lightning import SparseCodeClassifier
        >>> model = SparseCodeClassifier(64, 10, num_atoms=48, sparsity=5)  # for Trainer.fit
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_atoms: int = 128,
        sparsity: int = 10,
        *,
        hidden: Sequence[int] = (),
        encoder: nn.Module | None = None,
        num_landmarks: int | None = None,
        bandwidth: float | None = None,
        loss: str = "cross_entropy",
        class_weight: Sequence[float] | Mapping[int, float] | None = None,
        lr: float = 1e-3,
        head_lr: float = 3e-2,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["encoder"])
        self._keep_plain_settings()
        width = self._encoder(in_features, hidden, encoder)
        self.layer: nn.Module = nn.Identity()
        if num_landmarks is not None:
            self.layer = NystromFeatures(width, num_landmarks, Gaussian(bandwidth))
        self.seed = SEED(num_landmarks or width, num_atoms, sparsity)
        self._head(num_atoms, loss)

    def forward(self, x: Tensor) -> Tensor:
        """The `(n, num_classes)` scores."""
        return self._scores(self.seed(self.layer(self._encode(x))))


def _plain(value: Any) -> Any:
    """A setting in Python's own types."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    return value
