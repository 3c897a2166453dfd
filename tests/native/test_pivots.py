"""Landmarks depend neither on the path nor on the threads, and are those of the first release."""

import json
from pathlib import Path

import pytest
import torch
from oracles import normal, tie_heavy
from paths import NAMES, make, path  # noqa: F401

from torch_oasis import NystromFeatures, select_landmarks

RELEASED = Path(__file__).parents[1] / "fixtures" / "v1" / "pivots.json"


def cases():
    """The rows, kernel and memory limit of each."""
    found = {
        name: (normal(2500, 90), make(name, 60 if name == "laplacian" else 9), None)
        for name in NAMES
    }
    found |= {name: (x, make("gaussian", width), None) for name, (x, width) in tie_heavy().items()}
    found["tiers"] = (normal(12000, 2), make("gaussian", 0.5), None)
    found["no factor"] = (normal(4000, 4) + 100, make("matern1.5", [1, 2, 3, 4]), 900_000)
    return found


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.mark.filterwarnings("ignore:.*next to nothing")
@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("count", [1, 3])
def test_float64_pivots_are_the_releases(threads, count):
    threads(count)
    found = {
        name: select_landmarks(x, 80, kernel, memory_limit=limit).indices.tolist()
        for name, (x, kernel, limit) in cases().items()
    }
    assert found == json.loads(RELEASED.read_text())


def test_the_cores_results_have_the_same_bits_on_any_threads(path, threads):  # noqa: F811
    x = normal(3000, 20, dtype=torch.float32)
    layer, results = NystromFeatures(20, 70).fit(x), []
    for count in (1, 2, 5):
        threads(count)
        results.append(layer(x))
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=0, atol=1e-5 if path == "off" else 0)
