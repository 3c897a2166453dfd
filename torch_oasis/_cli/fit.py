"""`torch-oasis fit`: LightningCLI over the ready-made classifiers."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from torch.utils.data import DataLoader, TensorDataset

from .._runtime import checks, memory
from .._runtime.precision import HOST
from .._runtime.session import session
from .._tables.preparation import Preparation
from .._tables.read import read_table
from .._tables.rows import TableRows
from .._tables.table import Format
from ..lightning._classifiers import Classifier
from . import datasets


class Arrays(LightningDataModule):
    """Labelled rows from a file, split for training and validation.

    Args:
        path: Any file that `select` reads, such as an .npz of `x` and `y`. By default,
            scikit-learn's digits.
        target: The array or column of labels. Classes are numbered in sorted order.
        batch_size: For each rank.
        val_fraction: The share of the rows that is held out.
    """

    def __init__(
        self,
        path: str | None = None,
        target: str = "y",
        batch_size: int = 64,
        val_fraction: float = 0.2,
    ) -> None:
        super().__init__()
        x, y = datasets.digits() if path is None else _read(Path(path), target)
        classes, y = y.unique(return_inverse=True)
        self.in_features, self.num_classes = x.shape[1], len(classes)
        self._batch_size = checks.count("batch_size", batch_size)
        held_out = int(len(x) * checks.number("val_fraction", val_fraction, zero=True, below=1))
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(x)))
        self._val, self._train = (TensorDataset(x[i], y[i]) for i in order.tensor_split([held_out]))

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._train, self._batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._val, self._batch_size)


def _read(path: Path, target: str) -> tuple[torch.Tensor, torch.Tensor]:
    table = read_table(path, Format(), memory.default_limit(HOST))
    target = table.target(target)
    with session(None) as comm:
        rows = TableRows([table], Preparation.plan([table], None, target, "error", "error"), comm)
        rows.survey(target, learn=False)
        labels = rows.targets(target)
    if (labels % 1).any():
        raise ValueError(
            f"{path}: {target!r} holds real values; set --data.target to class labels."
        )
    return rows.take(torch.arange(rows.count)).to_dense(), torch.from_numpy(labels)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        for name in ("in_features", "num_classes"):
            parser.link_arguments(f"data.{name}", f"model.init_args.{name}", apply_on="instantiate")

    def _add_instantiators(self) -> None:
        """Lightning's own would tie checkpoints to this parser. The models store their settings."""


def run(arguments: list[str]) -> None:
    """Train, and print the last validation figures."""
    checks.extra("jsonargparse", "fit")
    warnings.filterwarnings("ignore", "LightningCLI's args parameter|.*does not have many workers")
    warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of torch
    command = _Command(
        Classifier,
        Arrays,
        subclass_mode_model=True,
        run=False,
        args=arguments,
        parser_kwargs={"prog": "torch-oasis fit"},
    )
    trainer = command.trainer
    resumed = command.config["ckpt_path"]
    try:
        trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=resumed)
    except RuntimeError as error:
        if "size mismatch" not in str(error):
            raise
        raise ValueError(f"{resumed} is of another model; use its config. ({error})") from error
    if trainer.is_global_zero:
        for name, value in trainer.callback_metrics.items():
            print(f"{name:<16}{float(value):.4f}")
        if path := getattr(trainer.checkpoint_callback, "best_model_path", None):
            print(f"{'checkpoint':<16}{path}")
