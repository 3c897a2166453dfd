"""The cost of calling the layer, beside the bare operations that it stands for."""

import argparse
import math
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_oasis import NystromFeatures, kernels

from .common import DOCS, report

LANDMARKS = 256
Map = Callable[[Tensor], Tensor]


def bare(layer: NystromFeatures) -> Map:
    """A Gaussian layer as one would write it by hand, with nothing checked."""
    points, projection = layer.landmarks.detach(), layer.projection
    gamma = 0.5 / float(layer.kernel.bandwidth.detach()) ** 2
    return lambda x: torch.exp(-gamma * torch.cdist(x, points) ** 2) @ projection


def tuned(layer: NystromFeatures) -> Map:
    """The same, with all that depends on the landmarks alone done beforehand."""
    points, projection = layer.landmarks.detach(), layer.projection
    gamma = 0.5 / float(layer.kernel.bandwidth.detach()) ** 2
    norms, table = -gamma * points.square().sum(1), 2 * gamma * points.T

    def features(x: Tensor) -> Tensor:
        exponent = torch.addmm(norms, x, table) - gamma * x.square().sum(1, keepdim=True)
        return exponent.exp() @ projection

    return features


def learning(layer: NystromFeatures) -> Map:
    """A learnable layer by hand, which factorises in float64 as the layer does."""

    def features(x: Tensor) -> Tensor:
        points, gamma = layer.landmarks, 0.5 / layer.kernel.bandwidth**2
        identity = torch.eye(len(points), dtype=torch.float64)
        inner = torch.exp(-gamma * torch.cdist(points.double(), points.double()) ** 2)
        factor = torch.linalg.cholesky(inner + 1e-7 * identity).float()
        values = torch.exp(-gamma * torch.cdist(x, points) ** 2)
        return torch.linalg.solve_triangular(factor.T, values, upper=True, left=False)

    return features


def microseconds(*calls: Callable[[], Any]) -> list[float]:
    """Each call's best time. They take turns, so that a slow spell hits all alike."""
    repeats = math.ceil(0.02 / min(timeit.repeat(calls[0], number=1, repeat=3)))
    rounds = [[timeit.timeit(call, number=repeats) for call in calls] for _ in range(15)]
    return [1e6 * min(times) / repeats for times in zip(*rounds, strict=True)]


def inference(features: Map, x: Tensor) -> Callable[[], Any]:
    """A call on rows that need no gradient."""
    return lambda: features(x)


def step(features: Map, x: Tensor) -> Callable[[], Any]:
    """Forward and backward, between an encoder and a head."""
    encoder, head = nn.Linear(x.shape[1], x.shape[1]), nn.Linear(LANDMARKS, 10)
    return lambda: head(features(encoder(x))).square().mean().backward()


def rows() -> Iterator[list[Any]]:
    """A row of the table for each use and width."""
    for name, use, count, learn in (
        ("1 row", inference, 1, False),
        ("4,096 rows", inference, 4096, False),
        ("training step, 128 rows", step, 128, False),
        ("the same, learning landmarks and bandwidth", step, 128, True),
    ):
        for width in (16, 64, 784):
            x = torch.randn(4096, width, generator=torch.Generator().manual_seed(0))
            kernel = kernels.Gaussian(learnable=learn)
            layer = NystromFeatures(width, LANDMARKS, kernel, learn_landmarks=learn).fit(x)
            maps = [layer, learning(layer)] if learn else [layer, bare(layer), tuned(layer)]
            with torch.no_grad():
                for each in maps:
                    torch.testing.assert_close(each(x[:9] / 2), layer(x[:9] / 2), atol=1e-3, rtol=0)
            ours, *peers = microseconds(*(use(each, x[:count]) for each in maps))
            ratios = [ours / each for each in peers]
            yield [name, width, ours, *ratios, *[None] * (2 - len(ratios))]


def main() -> None:
    """Measure, and write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=DOCS, help="the docs to update")
    parser.add_argument("--data", help="unused, since the rows are random")
    header = ["use", "d", "layer, µs", "over bare operations", "over tuned ones"]
    note = f"Gaussian kernel, m = {LANDMARKS}, float32, best of 15."
    report(parser.parse_args().out, "layer", header, rows(), note)


if __name__ == "__main__":
    main()
