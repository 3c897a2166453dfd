"""Base classes that serve both `pytorch_lightning` and `lightning.pytorch`.

The two packages are copies of each other, and each Trainer accepts only its own classes, so these
inherit from both.
"""

import importlib
import inspect
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pytorch_lightning

from ._private import attached_trainer

_packages = [pytorch_lightning]
with suppress(ImportError):
    _packages.append(importlib.import_module("lightning.pytorch"))


class _Inherited:
    """A method as the package of the module's present Trainer defines it.

    A Trainer takes a hook to be overridden if its code is not that of its own package.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        trainer = None if module is None else attached_trainer(module)
        package = _packages[-1] if isinstance(trainer, _packages[-1].Trainer) else _packages[0]
        return getattr(package.LightningModule, self._name).__get__(module, owner)


def _module_base() -> type:
    bases = tuple(package.LightningModule for package in _packages)
    first, last = (dict(inspect.getmembers(bases[i], inspect.isfunction)) for i in (0, -1))
    shared = first.keys() & last.keys()
    unlike = [name for name in shared if first[name].__code__ != last[name].__code__]
    inherited = {name: _Inherited() for name in unlike if not name.startswith("_")}
    return type("LightningModule", bases, inherited)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningModule
else:
    Callback = type("Callback", tuple(package.Callback for package in _packages), {})
    LightningModule = _module_base()

__all__ = ["Callback", "LightningModule"]
