"""Checked data and a kernel of its own, which every fit begins with."""

import time
from typing import Any

from .._data import Needs, Shard, open_shard
from .._runtime.comm import Comm
from .._runtime.module import describe
from .._runtime.precision import full_precision
from .._selection.engine import Observer, Outcome, select
from .._selection.options import Options
from .._selection.result import name_columns
from .._selection.rules import RULES
from ..kernels import Kernel
from ..kernels._copies import snapshot
from ..kernels._hooks import fit_kernel


class Job:
    """Checked data and a private copy of the kernel, ready for selection."""

    def __init__(
        self,
        data: Any,
        targets: Any,
        kernel: Kernel,
        options: Options,
        comm: Comm,
        needs: Needs = None,
        **form: Any,
    ) -> None:
        self.started, self.options = time.perf_counter(), options
        comm.agree(**options.shared(), kernel=describe(kernel))
        needs = needs or ("either" if RULES[options.method].needs_targets else None)
        limit = options.memory_limit
        self.shard: Shard = open_shard(
            data, comm, targets=targets, needs=needs, memory_limit=limit, **form
        )
        self.kernel = snapshot(kernel)
        if self.kernel is not kernel:
            self.kernel.to(self.shard.rows.device)

    def select(
        self, *, observer: Observer | None = None, padded: bool = False, refit: bool = True
    ) -> Outcome:
        """Fit the kernel and choose the landmarks."""
        with full_precision(self.shard.rows.device):
            if refit:
                fit_kernel(self.kernel, self.shard)
            outcome = select(
                self.shard,
                self.kernel,
                self.options,
                started=self.started,
                observer=observer,
                padded=padded,
            )
        name_columns(outcome.selection, self.shard.column_names)
        return outcome
