import shlex

import pytest

from torch_oasis._cli import main


@pytest.fixture
def run(capsys):
    """Runs a command line, checks its exit status, and returns what it printed."""

    def call(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return call
