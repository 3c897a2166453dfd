"""The top level of the package reads as its architecture."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import torch_oasis

ROOT = Path(torch_oasis.__file__).parent
LAYERS = [
    "__main__",
    "_cli",
    "__init__ lightning transformers sklearn plots",
    "_tables _training",
    "_models",
    "_layer",
    "_selection",
    "kernels",
    "_preparation",
    "_data",
    "_runtime",
    "_native _moved",
]


def test_imports_point_downward():
    depth = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    public = name in (*torch_oasis.__all__, "__version__") and name not in depth
                    target = "__init__" if public else name.partition(".")[0]
                    assert depth[target] > depth[parts[0]], f"{path} imports {name}"


def test_other_libraries_private_names_are_used_in_few_files():
    """They change without notice, so an upgrade must have few places to look."""
    allowed = {"_runtime/tracing.py", "lightning/_private.py", "sklearn/_nystroem.py"}
    ours = {"_asdict", "_fields", "_make", "_replace"}  # those of named tuples
    used = defaultdict(set)
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                ours.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                ours.add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                (ours if own else used[path.relative_to(ROOT).as_posix()]).add(node.attr)
    foreign = {place: names - ours for place, names in used.items() if names - ours}
    assert set(foreign) <= allowed, foreign
