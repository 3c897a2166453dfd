"""A user's own LightningModule, and the means to watch it train."""

import oracles
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import NystromFeatures


class Net(pl.LightningModule):
    def __init__(self, *parts, lr=0.02, **layer):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Sequential(nn.Linear(4, 6), *parts)
        self.layer, self.head = NystromFeatures(6, 12, **layer), nn.Linear(12, 3)
        self.lr, self.seen = lr, []

    def forward(self, x):
        return self.head(self.layer(self.encoder(x)))

    def training_step(self, batch, index):
        self.seen += batch[2].tolist()
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, index):
        self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)


class Log(pl.loggers.Logger):
    name, version = "log", 0

    def __init__(self):
        super().__init__()
        self.records = []

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.records += [(step, name, value) for name, value in metrics.items()]

    def steps(self, name="landmarks/layer/rank"):
        return [step for step, key, _ in self.records if key == name]


class Launched(LightningEnvironment):
    """Tells Lightning that the ranks exist already."""

    creates_processes_externally = True

    def local_rank(self):
        return torch.distributed.get_rank()


def dataset(n=96):
    x, y = oracles.blobs(n)
    return TensorDataset(x.float(), y, torch.arange(n))


def loader(n=96, **options):
    return DataLoader(dataset(n), batch_size=24, **options)


def pairs():
    return DataLoader(TensorDataset(*dataset().tensors[:2]), 24)


def accuracy(model):
    x, y, _ = dataset().tensors
    return float((model.eval()(x.to(model.head.weight.dtype)).argmax(1) == y).float().mean())


def trainer(*callbacks, package=pl, **options):
    quiet = {
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    defaults = {"accelerator": "cpu", "max_epochs": 3, "logger": Log(), **quiet}
    return package.Trainer(callbacks=list(callbacks), **defaults | options)
