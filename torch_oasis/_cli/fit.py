"""`torch-oasis fit`: LightningCLI over the ready-made classifiers."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from .._runtime import checks, memory
from .._runtime.collective import collective
from .._runtime.precision import HOST
from .._runtime.wording import listing
from .._tables.files import Files
from .._tables.table import Format
from ..lightning._classifiers import Classifier
from . import datasets, flags
from .recipe import Recipe, prepare

# A flag in an error message. --memory-limit has no setting here.
_FLAG = re.compile(r"(?<= )--(no-)?(?!memory)([a-z][a-z-]+)")


class Arrays(LightningDataModule):
    """Labelled rows from a file, split for training and validation.

    Checkpoints keep the labels and the preparation, for `torch-oasis predict`.

    Args:
        path: Any file that `select` reads, such as an .npz of `x` and `y`. By default,
            scikit-learn's digits.
        target: The array or column of labels. Classes are numbered in sorted order.
        batch_size: For each rank.
        val_fraction: The share of the rows that is held out.
        columns: The features, such as `a,b,3-7`.
        standardize: Whether to scale each feature to mean 0 and variance 1.
        missing: `error`, `drop` or `impute`.
        text: `error`, `drop` or `encode`.
        delimiter: Like the following, it is the flag of `select`, and detected unless given.
        decimal: The decimal mark.
        encoding: Such as `utf-16`.
        dates: `dmy` or `mdy`.
        header: Whether the first row is names.
        skip_rows: Lines to skip at the top.
        title: Whether to look for a title.
        na: More marks of a missing value.
        key: The array or sheet to read.
    """

    def __init__(
        self,
        path: str | None = None,
        target: str = "y",
        batch_size: int = 64,
        val_fraction: float = 0.2,
        *,
        columns: str | None = None,
        standardize: bool = False,
        missing: Literal["error", "drop", "impute"] = "error",
        text: Literal["error", "drop", "encode"] = "error",
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        dates: Literal["dmy", "mdy"] | None = None,
        header: bool | None = None,
        skip_rows: int = 0,
        title: bool = True,
        na: Sequence[str | float] = (),
        key: str | None = None,
    ) -> None:
        super().__init__()
        if path is None:
            x, y = datasets.digits()
            self._stored: dict[str, Any] = {"target": target, "labels": list("0123456789")}
        else:
            delimiter = delimiter and flags.delimiter(delimiter)
            marks = [str(mark) for mark in na]
            form = Format(delimiter, decimal, encoding, dates, header, skip_rows, title, marks, key)
            source = Files([Path(path)], form, memory.default_limit(HOST))
            recipe = Recipe(target, flags.items(columns or ""), standardize, missing, text)
            x, y, self._stored = _read(source, recipe)
        self.in_features = x.shape[1]
        self.num_classes = len(self._stored["labels"])
        self._batch_size = checks.count("batch_size", batch_size)
        held_out = int(len(x) * checks.number("val_fraction", val_fraction, zero=True, below=1))
        train, val = datasets.split(len(x), held_out)
        self._train = TensorDataset(x[train], y[train])
        self._val = TensorDataset(x[val], y[val])

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._train, self._batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._val, self._batch_size)

    def state_dict(self) -> dict[str, Any]:
        return self._stored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["labels"] != self._stored["labels"]:
            raise ValueError(
                f"The checkpoint has the classes {listing(state_dict['labels'])}, and this data "
                f"{listing(self._stored['labels'])}; resume on data with the same labels."
            )


def _read(source: Files, recipe: Recipe) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """The rows, their classes, and what a checkpoint keeps."""
    with collective(None) as comm:
        try:
            data = prepare(source, recipe, comm, needs_target=True)
        except ValueError as error:
            raise ValueError(_FLAG.sub(_as_setting, str(error))) from error
        target = data.target
        assert target is not None
        if not target.is_whole():
            raise ValueError(
                f"{source.paths[0]}: {target.name!r} holds real values; set --data.target to "
                "class labels, or use torch-oasis train."
            )
        codes, labels = target.classes()
    stored = data.schema.state() | {"target": target.name, "labels": labels}
    x = data.rows.take(torch.arange(data.rows.count)).to_dense()
    return x, torch.from_numpy(codes), stored


def _as_setting(flag: re.Match[str]) -> str:
    """A flag of `select` as it is spelt here."""
    name = flag[2].replace("-", "_")
    if flag[1]:
        return f"--data.{name} false"
    special = {"header": "--data.header true", "na": "--data.na+"}
    return special.get(name, f"--data.{name}")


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
