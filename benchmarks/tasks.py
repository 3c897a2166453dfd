"""The tasks on which heads are compared. They are small, so that all run on one core."""

import copy
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from . import datasets
from .trials import Rows, Task

KNOWN = 8  # digits from this one up are left out of training


def cnn() -> nn.Module:
    """Two convolutions and a linear layer, with 64 outputs."""
    convolutions = [nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU()]
    dense = [nn.Flatten(), nn.Linear(400, 64), nn.ReLU()]
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *convolutions, *dense)


def pixels(folder: Path) -> Task:
    """Five epochs of 8,000 images, at a constant rate."""
    return Task(5 * [_mnist(folder, "train", 8000)], None, _mnist(folder, "test"), decays=False)


def letter(folder: Path) -> Task:
    """Five epochs of the first 16,000 rows, at a constant rate. The other 4,000 are the test."""
    x, y = datasets.labelled(folder, "letter")
    train, test = zip(x.float().split(16000), y.split(16000), strict=True)
    return Task(5 * [train], None, test, decays=False)


def convolved(folder: Path) -> Task:
    """Four epochs of 12,000 images through the CNN."""
    x, y = _mnist(folder, "train", 16000)
    train, validation = zip(x.split(12000), y.split(12000), strict=True)
    return Task(4 * [train], validation, _mnist(folder, "test"), cnn)


def drift(folder: Path, encoder: Callable[[], nn.Module]) -> Task:
    """The digits turn from upright to 90° in five stages, and stay there for the sixth."""
    task = _stream(folder, encoder)
    turns = (0, 22.5, 45, 67.5, 90, 90)
    task.stages = [(_turned(x, turn), y) for (x, y), turn in zip(task.stages, turns, strict=True)]
    task.validation, task.test = ((_turned(x, 90), y) for x, y in (task.validation, task.test))
    task.left_out = _turned(task.left_out, 90)
    return task


def late(folder: Path, encoder: Callable[[], nn.Module]) -> Task:
    """The first two stages hold only half of the classes."""
    task = _stream(folder, encoder)
    task.stages[:2] = [(x[y < KNOWN // 2], y[y < KNOWN // 2]) for x, y in task.stages[:2]]
    return task


def pretrained(folder: Path) -> Task:
    """Three epochs of 1,000 images through DINOv2, whose last block trains at a rate of 3e-5."""
    from transformers import AutoModel

    model = AutoModel.from_pretrained("facebook/dinov2-small")
    top = _Top(model.encoder.layer[-1], model.layernorm)
    model.encoder.layer, model.layernorm = model.encoder.layer[:-1], nn.Identity()

    tokens = partial(_tokens, model)
    whole = _stream(folder, nn.Identity)
    sources = (whole.stages[0], 1000), (whole.validation, 500), (whole.test, 2000)
    train, validation, test = ((tokens(x[:n]), y[:n]) for (x, y), n in sources)
    left_out = tokens(whole.left_out[:500])
    return Task(3 * [train], validation, test, lambda: copy.deepcopy(top).train(), left_out, 3e-5)


def some_digits(folder: Path, seed: int) -> Task:
    """Six of the digits, through the CNN."""
    return some_classes(_mnist(folder, "train", 16000), _mnist(folder, "test"), 6, seed, cnn)


def some_letters(folder: Path, seed: int) -> Task:
    """Eighteen of the letters, through two hidden layers of 128."""

    def perceptron() -> nn.Module:
        return nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())

    whole = letter(folder)
    return some_classes(whole.stages[0], whole.test, 18, seed, perceptron)


def some_classes(
    train: Rows, test: Rows, count: int, seed: int, encoder: Callable[[], nn.Module] = nn.Identity
) -> Task:
    """Eight epochs on at most 8,000 rows of `count` random classes. The others are left out."""
    numbers = torch.randperm(int(test[1].max()) + 1, generator=torch.Generator().manual_seed(seed))

    def known(x: Tensor, y: Tensor, most: int | None = None) -> Rows:
        kept = (numbers[y] < count).nonzero()[:most, 0]
        return x[kept], numbers[y[kept]]

    left_out = test[0][numbers[test[1]] >= count]
    return Task(8 * [known(*train, 8000)], None, known(*test), encoder, left_out)


def embedded(folder: Path) -> list[Rows]:
    """DINOv2's class tokens for 10,000 training images and 2,000 test images."""
    from transformers import AutoModel

    model = AutoModel.from_pretrained("facebook/dinov2-small")
    parts = _mnist(folder, "train", 10000), _mnist(folder, "test", 2000)
    return [(_tokens(model, x)[:, 0], y) for x, y in parts]


@torch.no_grad()
def _tokens(model: nn.Module, x: Tensor) -> Tensor:
    images = nn.functional.interpolate(2 * x.view(-1, 1, 28, 28) - 1, 42, mode="bilinear")
    parts = images.expand(-1, 3, -1, -1).split(100)
    return torch.cat([model(part).last_hidden_state for part in parts])


class _Top(nn.Module):
    """A vision transformer's last block and norm, which give the class token."""

    def __init__(self, block: nn.Module, norm: nn.Module) -> None:
        super().__init__()
        self.block, self.norm = block, norm

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(self.block(tokens)[:, 0])


def _stream(folder: Path, encoder: Callable[[], nn.Module]) -> Task:
    """Six stages of 2,000 fresh images of the known digits."""
    (x, y), (test_x, test_y) = _mnist(folder, "train", 18000), _mnist(folder, "test")
    parts = list(zip(x[y < KNOWN].split(2000), y[y < KNOWN].split(2000), strict=True))
    known = test_y < KNOWN
    return Task(parts[:6], parts[6], (test_x[known], test_y[known]), encoder, test_x[~known])


def _mnist(folder: Path, part: str, rows: int | None = None) -> Rows:
    x, y = datasets.labelled(folder, f"mnist_{part}", rows)
    return x.float(), y


def _turned(x: Tensor, degrees: float) -> Tensor:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    images = x.view(-1, 1, 28, 28)
    matrices = torch.tensor([[cos, -sin, 0], [sin, cos, 0]]).expand(len(x), 2, 3)
    grid = nn.functional.affine_grid(matrices, images.shape, align_corners=False)
    return nn.functional.grid_sample(images, grid, align_corners=False).flatten(1)
