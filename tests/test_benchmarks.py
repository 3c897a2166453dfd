"""A benchmark writes no table while its peer is held back."""

import os
import subprocess
import sys
from pathlib import Path

REPORT = """
import os
from pathlib import Path
from threadpoolctl import threadpool_limits
from benchmarks import common
import torch

page = Path("page.md")

def written():
    page.write_text("<!-- table: t -->old<!-- end -->")
    common.report(Path(), "t", ["new"], [[1]])
    return "new" in page.read_text()

assert written()
os.environ["OPENBLAS_CORETYPE"] = "Nehalem"
assert not written()
del os.environ["OPENBLAS_CORETYPE"]
torch.set_num_threads(2)
with threadpool_limits(1, "blas"):
    assert not written()
"""


def test_an_unfair_run_leaves_the_docs_alone():
    free = {name: value for name, value in os.environ.items() if "OPENBLAS" not in name}
    free["PYTHONPATH"] = str(Path(__file__).parents[1])
    output = subprocess.check_output([sys.executable, "-c", REPORT], env=free, text=True)
    assert "held back: OPENBLAS_CORETYPE is set" in output
    assert "fewer than torch" in output
