"""The code in the README, the docs, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from ranks import torchrun

import torch_oasis
from torch_oasis._cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(p.read_text())
]
# The least that the last number an example prints may be.
EXAMPLES = {
    "cluster_moons": 0.99,
    "cnn_refresh": 0.9,
    "denoise_digits": 0.5,
    "diverse_sentences": 0.05,
    "novelty": 0.85,
    "plain_loop": 0.88,
    "pretrained": 0.8,
    "sparse_codes": 0.85,
    "swiss_roll": 0.99,
    "text_classifier": 0.85,
}


@pytest.mark.filterwarnings("ignore:Column 'tag'")  # a note that the tutorial explains
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_pages(page):
    names = {"__name__": "page"}
    for language, code in BLOCK.findall(page.read_text()):
        if script := re.match(r"# (\w+\.py)\n", code):
            Path(script[1]).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            for line in re.findall(
                r"^\$ torchrun --standalone --nproc-per-node 2 (.*)", code, re.M
            ):
                subprocess.run([*torchrun(2), *line.split()], check=True, timeout=120)
            for line in re.findall(r"^\$ torch-oasis (.*)", code, re.MULTILINE):
                assert main(line.split()) == 0


def test_docstrings():
    found = pkgutil.walk_packages(torch_oasis.__path__, "torch_oasis.")
    names = vars(torch_oasis) | {"torch": torch}
    results = [doctest.testmod(importlib.import_module(each.name), globs=names) for each in found]
    assert sum(result.attempted for result in results) > 15
    assert not any(result.failed for result in results)


@pytest.mark.parametrize(
    "name", sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"distributed"})
)
def test_examples(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "20000"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert float(capsys.readouterr().out.split()[-1]) > EXAMPLES[name]


def test_distributed_example():
    output = subprocess.check_output(
        [*torchrun(2), ROOT / "examples/distributed.py"], text=True, timeout=120
    )
    assert float(output.split()[-1]) > 0.97
