"""A callback base class that serves both `pytorch_lightning` and `lightning.pytorch`.

The two packages are copies of each other, and each Trainer accepts only its own classes. A
callback can inherit from both. A LightningModule cannot, because a Trainer would then take every
hook to be overridden.
"""

import importlib
from contextlib import suppress
from typing import TYPE_CHECKING

import pytorch_lightning

_bases = [pytorch_lightning.Callback]
with suppress(ImportError):
    _bases.append(importlib.import_module("lightning.pytorch").Callback)

if TYPE_CHECKING:
    from pytorch_lightning import Callback
else:
    Callback = type("Callback", tuple(_bases), {})

__all__ = ["Callback"]
