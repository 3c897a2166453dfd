"""`python -m torch_oasis`, the same as `torch-oasis`."""

import sys

from ._cli import main

if __name__ == "__main__":
    sys.exit(main())
