"""The `torch-oasis` command."""

import argparse
import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__, _native
from .._runtime.comm import LostContact
from . import demo, predict, report, select, train, transform

_EXAMPLES = """examples:
  torch-oasis demo
  torch-oasis train wine.csv --target quality --out quality.pt
  torch-oasis predict quality.pt new.csv --out predictions.csv
  torch-oasis select wine.csv --target quality --standardize --num-landmarks 200 --out wine.pt
  torch-oasis transform wine.pt new.csv --out features.npy
  torchrun --nproc-per-node 4 -m torch_oasis select part*.npy --num-landmarks 1000 --out model.pt
  torch-oasis fit --config configs/shallow.yaml
"""
_USER_ERRORS = (ValueError, OSError, MemoryError, ImportError, LostContact)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = _Parser(
        prog="torch-oasis", description="Adaptive Nyström landmarks.", epilog=_EXAMPLES
    )
    version = f"torch-oasis {__version__}\n{_native.describe()}".replace("%", "%%")
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, train, predict, select, transform):
        module.add_parser(commands).set_defaults(run=module.run)
    commands.add_parser("fit", help="train a classifier from a Lightning config")
    try:
        with warnings.catch_warnings():
            note = functools.cache(functools.partial(_say, "note"))  # each one is given once
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            if arguments[:1] == ["fit"]:  # LightningCLI has its own parser, and is slow to import
                from . import fit

                fit.run(arguments[1:])
            else:
                options = parser.parse_args(arguments)
                options.run(options)
    except KeyboardInterrupt:
        _say("interrupted", "earlier output is unchanged.")
        return 130
    except _USER_ERRORS as error:
        if isinstance(error, OSError) and error.filename:
            _say("error", f"{error.filename}: {error.strerror}; check the path.")
        else:
            _say("error", error)
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {report.printable(str(message))}", file=sys.stderr)
