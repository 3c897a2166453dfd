"""Programs and stored state from a release keep working."""

import argparse
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import close

import torch_oasis
import torch_oasis.lightning
import torch_oasis.plots
import torch_oasis.sklearn
import torch_oasis.transformers
from torch_oasis._cli import main, predict, select, train, transform
from torch_oasis._runtime.integers import Integers

HERE = Path(__file__).parent
V1 = HERE / "fixtures" / "v1"


def signature(function):
    found = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare))


def is_anothers(name, member):
    """Whether torch, Lightning or scikit-learn defines a method, and so may change it."""
    borrowed = callable(member) and not member.__module__.startswith("torch_oasis")
    return borrowed or name == "register_buffer"


def public_interface():
    """A line for each public name, method and flag."""
    parts = ("kernels", "lightning", "plots", "sklearn", "transformers")
    for module in (torch_oasis, *(getattr(torch_oasis, part) for part in parts)):
        for name in sorted(set(module.__all__) - set(parts)):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path if name in ("Selection", "Kernel") else path + signature(value)
            own = [
                base
                for base in getattr(value, "__mro__", ())
                if base.__module__.startswith("torch_oasis")
            ]
            for member in sorted({key for base in own for key in vars(base) if key[0] != "_"}):
                found = getattr(value, member)
                if is_anothers(member, found) or isinstance(found, Integers):  # that is state
                    continue
                yield f"{path}.{member}{signature(found) if callable(found) else ''}"
    for command in (select, transform, train, predict):
        parser = command.add_parser(argparse.ArgumentParser("torch-oasis").add_subparsers())
        yield from (f"{parser.prog} {flag}" for flag in sorted(parser._option_string_actions))


def test_public_interface():
    assert list(public_interface()) == (HERE / "public_interface.txt").read_text().splitlines()


def test_importing_loads_no_heavy_library():
    code = "import sys, torch_oasis; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {
        "pytorch_lightning",
        "lightning",
        "transformers",
        "pandas",
        "matplotlib",
        "sklearn",
        "scipy",
    }


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plots\]"'):
        torch_oasis.plots.plot_residuals([])


@pytest.mark.parametrize("path", sorted(V1.glob("*.model.pt")), ids=lambda path: path.stem)
def test_version_1_models_open(path):
    expected = torch.load(V1 / "expected.pt", weights_only=True)
    model = getattr(torch_oasis, path.name.split(".")[0]).load(path)
    close(model(expected["x"]), expected[path.name])


def test_version_1_state_dict_checkpoint_and_table_model_open():
    expected = torch.load(V1 / "expected.pt", weights_only=True)
    layer = torch_oasis.NystromFeatures(3, 6)
    layer.load_state_dict(torch.load(V1 / "state_dict.pt", weights_only=True))
    close(layer(expected["x"]), expected["state_dict.pt"])
    model = torch_oasis.lightning.KernelClassifier.load_from_checkpoint(
        V1 / "classifier.ckpt", weights_only=True
    )
    close(model(expected["x"]), expected["classifier.ckpt"], 1e-5)
    (state,) = torch.load(V1 / "classifier.ckpt", weights_only=True)["callbacks"].values()
    callback = torch_oasis.lightning.LandmarkRefresh()
    callback.load_state_dict(state)
    assert callback.state_dict()["epoch"] == 1
    assert main(["transform", str(V1 / "table.pt"), str(V1 / "table.csv"), "--out", "f.npy"]) == 0
    close(np.load("f.npy"), expected["table.pt"])
