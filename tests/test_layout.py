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
    "__init__ lightning sklearn plots",
    "_tables _training",
    "_models",
    "_layer",
    "_fitting",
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


def test_private_members_are_used_only_where_they_are_defined():
    """That is in the same file, or for the kernels' hooks, in their folder."""
    for_other_libraries = {"_runtime/tracing.py", "lightning/_private.py", "sklearn/_nystroem.py"}
    of_named_tuples = {"_asdict", "_fields", "_make", "_replace"}
    defined, used = defaultdict(set), defaultdict(set)
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        place = "kernels" if name.startswith("kernels/") else name
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[place].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[place].add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                (defined if own else used)[place].add(node.attr)
    foreign = {place: names - defined[place] - of_named_tuples for place, names in used.items()}
    assert {place for place in foreign if foreign[place]} <= for_other_libraries, foreign
