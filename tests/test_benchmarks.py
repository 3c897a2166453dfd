"""A benchmark writes no table while its peer is held back."""

from pathlib import Path

import torch
from threadpoolctl import threadpool_limits


def test_an_unfair_run_leaves_the_docs_alone(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    from benchmarks import common, machine

    def is_written():
        (page := Path("page.md")).write_text("<!-- table: t -->old<!-- end -->")
        common.report(Path(), "t", ["new"], [[1]])
        return "new" in page.read_text()

    assert is_written() == (not machine.handicaps())  # the machine itself may hold NumPy back
    torch.set_num_threads(2)
    try:
        with threadpool_limits(1, "blas"):
            assert not is_written()
    finally:
        torch.set_num_threads(1)
    assert "1 threads, fewer than torch" in capsys.readouterr().out
