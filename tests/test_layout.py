"""The top level of the package reads as its architecture."""

import ast
from pathlib import Path

import torch_oasis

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
    "_data",
    "_runtime",
    "_native _moved",
]


def test_imports_point_downward():
    depth = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
    root = Path(torch_oasis.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    public = name in (*torch_oasis.__all__, "__version__") and name not in depth
                    target = "__init__" if public else name.partition(".")[0]
                    assert depth[target] > depth[parts[0]], f"{path} imports {name}"
