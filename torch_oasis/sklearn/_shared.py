"""What the estimators have in common."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# The arguments of `validate_data` that give rows which the package takes.
FORM = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


@contextmanager
def all_or_nothing(estimator: object) -> Iterator[None]:
    """Restore the estimator's attributes if the fit inside this block fails."""
    earlier = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = earlier
        raise
