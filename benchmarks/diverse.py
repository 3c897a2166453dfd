"""Diverse rows: `select_batched` and `farthest_points` beside the usual loops, and one use."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyversity
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torch_oasis import farthest_points, select_batched, select_landmarks

from . import datasets
from .common import in_fresh_process, peak_memory, race, report, run_parts, timed


def generated(kind: str, n: int, width: int) -> Tensor:
    """Float32 rows: one Gaussian, or 100 clusters."""
    random = torch.Generator().manual_seed(0)
    x = torch.randn(n, width, generator=random)
    if kind == "100 clusters":
        means = torch.randn(100, width, generator=random)
        x.mul_(0.3).add_(means[torch.randint(100, (n,), generator=random)])
    return x


def embeddings(folder: Path, n: int, width: int) -> dict[str, Tensor]:
    """Rows that are nearly orthogonal, and real ones that have much in common."""
    images = datasets.labelled(folder, "mnist_train", n)[0].float()
    projection = generated("Gaussian", images.shape[1], width)
    return {"Gaussian": generated("Gaussian", n, width), "MNIST": images @ projection}


def same(ours: Any, theirs: Any) -> str:
    """The share of picks that both make, in any order."""
    pairs = zip(np.atleast_2d(ours), np.atleast_2d(theirs), strict=True)
    return f"{np.mean([np.isin(a, b).mean() for a, b in pairs]):.1%}"


def dpp_weights(scores: np.ndarray) -> Tensor:
    """The squares of the qualities that `pyversity.dpp` uses by default."""
    return torch.from_numpy(np.exp((scores - scores.mean()) / scores.std()))


def rerank_batched(x: np.ndarray, scores: np.ndarray, count: int) -> Any:
    return select_batched(torch.from_numpy(x), count, weights=dpp_weights(scores))


def rerank_landmarks(x: np.ndarray, scores: np.ndarray, count: int) -> Any:
    return select_landmarks(x, count, "cosine", weights=dpp_weights(scores)).indices


def repeat(times: int, function: Callable[..., Any], *arguments: Any) -> None:
    for _ in range(times):
        function(*arguments)


def reranking(arguments: argparse.Namespace) -> None:
    def row(everything: Tensor, n: int, count: int, calls: int) -> list[Any]:
        x = everything[1 : n + 1]
        scores = torch.cosine_similarity(x, everything[0])
        given = (x.numpy(), scores.numpy(), count)
        times = race(
            4,
            peer=partial(repeat, calls, pyversity.dpp, *given),
            batched=partial(repeat, calls, rerank_batched, *given),
            landmarks=partial(repeat, calls, rerank_landmarks, *given),
        )
        peer, batched, landmarks = (1000 * each / calls for each in times.values())
        agreement = same(rerank_batched(*given), pyversity.dpp(*given).indices)
        return [peer, batched, batched / peer, landmarks, landmarks / peer, agreement]

    rows = (
        [kind, f"{count} of {n:,}", *row(everything, n, count, calls)]
        for kind, everything in embeddings(arguments.data, 10_001, 384).items()
        for n, count, calls in ((100, 10, 100), (1000, 100, 5), (10_000, 100, 1))
    )
    ours = ["`select_batched`, ms", "ratio", "`select_landmarks`, ms", "ratio"]
    header = ["rows", "picks", "pyversity, ms", *ours, "same picks"]
    report(arguments.out, "reranking", header, rows, f"pyversity {pyversity.__version__}.")


def batched_loop(x: Tensor, count: int, whole: bool) -> Tensor:
    """The usual loop, on the whole matrix of cosines or on one row of it for each pick."""
    sets, n, _ = x.shape
    each = torch.arange(sets)
    scale = x.norm(dim=2).reciprocal()
    products = x @ x.mT if whole else None
    factor = x.new_empty(sets, count, n)
    residuals = x.new_ones(sets, n)
    picks = torch.empty(sets, count, dtype=torch.int64)
    for step in range(count):
        pivot, best = residuals.max(1)
        picks[:, step] = best
        row = (x[each, best, None] @ x.mT)[:, 0] if products is None else products[each, best]
        row *= scale * scale[each, best, None]
        row -= (factor[each, :step, best][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = row.mul_(pivot.rsqrt()[:, None])
        residuals.addcmul_(row, row, value=-1)
        residuals[each, best] = -torch.inf
    return picks


def in_cache(x: Tensor, count: int) -> Tensor:
    """The loop on eight sets at a time, which stay in the cache."""
    return torch.cat([batched_loop(part, count, False) for part in x.split(8)])


def tokens(arguments: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for kind, x in embeddings(arguments.data, 32 * 576, 1024).items():
            x = x.view(32, 576, 1024)
            times = race(
                3,
                ours=partial(select_batched, x, 64),
                whole=partial(batched_loop, x, 64, True),
                by_row=partial(batched_loop, x, 64, False),
                in_cache=partial(in_cache, x, 64),
            )
            ours, *peers = (1000 * each for each in times.values())
            exact = batched_loop(x.double(), 64, True)
            yield [kind, ours, *peers, ours / min(peers), same(select_batched(x, 64), exact)]

    loops = ["whole matrix, ms", "a row a pick, ms", "eight sets at a time, ms"]
    header = ["rows", "`select_batched`, ms", *loops, "ratio to the best", "same picks"]
    report(arguments.out, "tokens", header, rows())


def one_pass_a_pick(x: Tensor, count: int, transposed: bool) -> Tensor:
    """The usual loop. Its product is faster on a transposed copy of the rows."""
    rows = x.T.contiguous().T if transposed else x
    norms = x.square().sum(1)
    squares = torch.full_like(norms, torch.inf)
    picks = [0]
    while len(picks) < count:
        last = picks[-1]
        latest = torch.addmv(norms, rows, x[last], alpha=-2).add_(norms[last])
        torch.minimum(squares, latest, out=squares)
        picks.append(int(squares.numpy().argmax()))
    return torch.tensor(picks)


def farthest(arguments: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        cases = {kind: generated(kind, 100_000, 128) for kind in ("Gaussian", "100 clusters")}
        cases["MNIST"] = datasets.labelled(arguments.data, "mnist_train")[0].float()
        cases["a point cloud"] = generated("Gaussian", 100_000, 3)
        for kind, x in cases.items():
            ours = race(3, ours=partial(farthest_points, x, 1000))["ours"]
            plain = timed(one_pass_a_pick, x, 1000, False)[0]
            tuned, picks = timed(one_pass_a_pick, x, 1000, True)
            name = f"{kind}, {len(x):,} × {x.shape[1]}"
            agreement = same(farthest_points(x, 1000), picks)
            yield [name, ours, plain, ours / plain, tuned, ours / tuned, agreement]

    header = ["rows", "`farthest_points`, s", "loop, s", "ratio", "transposed loop, s", "ratio"]
    report(arguments.out, "farthest", [*header, "same picks"], rows())


def cost_of_a_million(kind: str, width: int, count: int) -> list[Any]:
    x = generated(kind, 1_000_000, width)
    seconds, (before, peak) = timed(peak_memory, partial(farthest_points, x, count))
    return [f"{kind}, {width} wide", count, seconds, x.nbytes / 1e6, (peak - before) / 1e6]


def million(arguments: argparse.Namespace) -> None:
    cases = [("100 clusters", 128), ("Gaussian", 3)]
    rows = (
        in_fresh_process(cost_of_a_million, kind, width, count)
        for kind, width in cases
        for count in (10_000, 100_000)
    )
    header = ["a million rows", "picks", "seconds", "the rows, MB", "peak beyond them, MB"]
    report(arguments.out, "farthest-million", header, rows)


def by_trace(x: Tensor) -> Any:
    return select_landmarks(x, 100, method="trace").indices


CHOOSERS: dict[str, Callable[[Tensor], Any]] = {
    "at random": lambda x: torch.arange(100),  # the rows are shuffled
    "`select_landmarks`": lambda x: select_landmarks(x, 100).indices,
    "`farthest_points`": lambda x: farthest_points(x, 100),
    '`select_landmarks(method="trace")`': by_trace,
}


def labelling(arguments: argparse.Namespace) -> None:
    def trial(choose: Any, x: Tensor, y: Tensor, seed: int) -> tuple[float, float]:
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
        unlabelled = order[:5000]
        test = order[5000:10_000]
        chosen = unlabelled[choose(x[unlabelled])]
        model = LogisticRegression(C=10, max_iter=1000).fit(x[chosen], y[chosen])
        radius = torch.cdist(x[unlabelled], x[chosen]).amin(1).max()
        return 100 * model.score(x[test], y[test]), float(radius)

    def rows() -> Iterator[list[Any]]:
        data = [datasets.labelled(arguments.data, name, 20_000) for name in names.values()]
        for label, choose in CHOOSERS.items():
            cells = []
            for x, y in data:
                accuracy, radius = np.transpose([trial(choose, x, y, seed) for seed in range(10)])
                error = accuracy.std(ddof=1) / len(accuracy) ** 0.5
                cells += [f"{accuracy.mean():.1f} ± {error:.1f}", float(radius.mean())]
            yield [label, *cells]

    names = {"MNIST": "mnist_train", "letter": "letter"}
    columns = [f"{name}: {what}" for name in names for what in ("accuracy, %", "radius")]
    report(arguments.out, "labelling", ["100 rows chosen by", *columns], rows())


if __name__ == "__main__":
    run_parts(__doc__, reranking, tokens, farthest, million, labelling)
