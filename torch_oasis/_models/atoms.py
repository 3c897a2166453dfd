"""Choose the atoms of a `SEED` and make them its state."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._data import Shard, one_hot
from .._fitting.job import Job
from .._layer import Report, column_names
from .._layer.alignment import match_slots
from .._layer.state import remember_columns
from .._layer.whitening import unexplained_trace
from .._runtime.comm import Group
from .._runtime.module import assign
from .._runtime.precision import full_precision
from .._runtime.session import session
from .._selection.options import Options
from ..kernels._copies import adopt, follow_dtype
from ..kernels._dot import Normalised
from .omp import Pursuit

if TYPE_CHECKING:
    from .seed import SEED

_WITNESSES = 512


class AtomFitter:
    """The `Fitter` of a `SEED`."""

    def __init__(self, seed: "SEED") -> None:
        self.seed = seed

    def refresh(
        self, data: Any, targets: Any, group: Group, optimizers: Iterable[Any] = ()
    ) -> Report:
        """See `Fitter`. Atoms are never trained, so optimizers have nothing to forget."""
        return self.fit(data, targets, group, keep_slots=self.seed.is_fitted)

    def fit(self, x: Any, targets: Any, group: Group, *, keep_slots: bool) -> Report:
        """Choose the atoms. With `keep_slots`, each takes the slot of the old one most like it."""
        seed = self.seed
        with session(group, seed.atoms.device) as comm, full_precision(seed.atoms.device):
            like, options = seed.atoms, Options(seed.num_atoms)
            form = {"width": seed.in_features, "dtype": like.dtype, "device": like.device}
            job = Job(
                x,
                targets,
                Normalised(seed.kernel),
                options,
                comm,
                needs=None if targets is None else "labels",
                names=column_names(seed) if keep_slots else None,
                **form,
            )
            selection = job.select().selection
            if not selection.rank:
                raise ValueError("Every row is zero, so there are no atoms; pass other data.")
            assert selection.indices is not None and isinstance(job.kernel, Normalised)
            slots, error = torch.arange(selection.rank, device=like.device), 0.0
            if keep_slots:
                similarity = job.kernel(selection.landmarks, like) * (seed.indices >= 0)
                slots = comm.broadcast(match_slots(similarity.abs()))
                kept = similarity.gather(1, slots[:, None]).square().mean()
                error = float((1 - kept).clamp(min=0).sqrt())
            atoms = selection.landmarks[:1].repeat(seed.num_atoms, 1)  # for the unused slots
            indices = torch.full_like(seed.indices, -1)
            atoms[slots], indices[slots] = selection.landmarks, selection.indices
            labels = _labels(job.shard, indices.where(indices >= 0, selection.indices[0]))
            scores = comm.broadcast(self._atom_scores(job, atoms, selection.indices))
        adopt(seed.kernel, job.kernel.base)
        state = {"atoms": atoms, "indices": indices, "labels": labels, "atom_scores": scores}
        for name, value in state.items():
            assign(seed, name, value)
        if not keep_slots:  # a refresh may come under DDP, where no parameter may change its dtype
            follow_dtype(seed.kernel, seed.atoms.dtype)
        remember_columns(seed, job.shard.column_names)
        return Report(selection.rank, float(selection.trace_errors[-1]), error)

    def _atom_scores(self, job: Job, atoms: Tensor, chosen: Tensor) -> Tensor:
        seed, total, kernel = self.seed, job.shard.total, job.kernel
        size = min(total, len(atoms) + _WITNESSES)
        drawn = np.random.default_rng(0).choice(total, size, replace=False)
        others = job.shard.take(torch.from_numpy(np.setdiff1d(drawn, chosen.cpu().numpy())))
        if not len(others):
            return atoms.new_ones(len(atoms))
        pursuit = Pursuit(kernel(others, others), seed.sparsity, seed.tol)
        return pursuit(kernel(atoms, others), kernel.diag(atoms)).errors

    @property
    def wants_targets(self) -> bool:
        """Whether the atoms have labels, which a refresh must renew."""
        return len(self.seed.labels) > 0

    def drift(self, x: Tensor) -> Tensor:
        """See `Fitter`."""
        seed = self.seed
        kernel, atoms = Normalised(seed.kernel), seed.atoms[seed.indices >= 0]
        return unexplained_trace(kernel, atoms, x)


def _labels(shard: Shard, indices: Tensor) -> Tensor:
    """The labels of the rows at global indices, or none if the fit has no targets."""
    if shard.targets is None:
        return indices.new_zeros(0)
    members, classes = one_hot(shard.targets, shard.comm)
    return shard.look_up(indices, lambda own: classes[members[own].byte().argmax(1)])
