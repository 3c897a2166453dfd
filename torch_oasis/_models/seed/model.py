"""Sparse self-expressive decomposition (Dyer, Goldstein, Patel, Kording and Baraniuk, 2015)."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from ..._data import Input, RemembersColumns, Shard, decidable, one_hot, open_input
from ..._layer import Data, Fit, Refreshable, Report
from ..._layer.whitening import unexplained_trace
from ..._runtime import checks, memory
from ..._runtime.collective import collective
from ..._runtime.comm import Comm, Group
from ..._runtime.install import under
from ..._runtime.integers import Integers, from_bytes
from ..._runtime.linalg import inverse_lengths
from ..._runtime.module import reset
from ..._runtime.precision import default_device, full_precision, working
from ..._runtime.tracing import is_traced, require
from ..._selection.landmarks import choose_landmarks, open_for_selection
from ..._selection.options import Options
from ...kernels._copies import fitted_state, for_module
from ...kernels._dot import Normalised
from ...kernels._names import KernelLike, as_kernel
from .atoms import atom_labels, atom_scores, match_slots
from .coclustering import cocluster
from .coder import Coder
from .codes import Codes
from .scaling import RescaledRows, homogeneity, rescaled


class SEED(RemembersColumns, Refreshable):
    """Writes each row as a sparse combination of a few rows of the data, the atoms.

    oASIS picks the atoms from the rows scaled to unit length, and `omp` finds the codes. Calling
    the module gives them, with gradients to the input at fixed support.

    Args:
        in_features: The width d of the input.
        num_atoms: The width m of the codes, and the most atoms to choose. With the linear kernel
            no more than d are independent.
        sparsity: The most atoms in a code.
        tol: A row stops once its residual norm is at most `tol` × its own norm.
        kernel: Any but `"linear"` codes the rows in that kernel's feature space.

    Attributes:
        atoms: `(m, d)` rows of the data, as given. Unused slots are inert.
        indices: `(m,)` their row numbers, or -1 for an unused slot.

    Example:
        >>> x = torch.randn(200, 3) @ torch.randn(3, 20)
        >>> seed = SEED(20, 8).fit(x)
        >>> seed.rank, torch.allclose(seed.reconstruct(x), x, atol=1e-3)
        (3, True)
    """

    atoms: Tensor
    indices = Integers()
    atom_scores: Tensor  # the outlier score of each atom's own row
    labels = Integers()  # each atom's class, if the fit had targets
    _resizable = ("labels",)

    def __init__(
        self,
        in_features: int,
        num_atoms: int,
        sparsity: int = 10,
        *,
        tol: float | None = None,
        kernel: KernelLike = "linear",
    ) -> None:
        super().__init__()
        self.in_features = checks.count("in_features", in_features)
        self.num_atoms = checks.count("num_atoms", num_atoms)
        self.sparsity = checks.count("sparsity", sparsity)
        self.tol = None if tol is None else checks.number("tol", tol, zero=True)
        device = default_device()
        dtype = working(torch.get_default_dtype())
        needed = dtype.itemsize * num_atoms * (2 * num_atoms + in_features)
        memory.require_free(needed, device, f"SEED with {num_atoms=:,}", "ask for fewer atoms")
        self.register_buffer(
            "atoms", torch.zeros(num_atoms, in_features, dtype=dtype, device=device)
        )
        self.kernel = for_module(as_kernel(kernel), self.atoms)
        self.indices = torch.full((num_atoms,), -1, device=device)
        self.register_buffer("atom_scores", self.atoms.new_zeros(num_atoms))
        self.labels = self.indices.new_zeros(0)

    @property
    def rank(self) -> int:
        """The number of atoms in use."""
        return int((self.indices >= 0).sum())

    @property
    def is_fitted(self) -> bool:
        """Whether there are atoms."""
        return self.rank > 0

    def fit(self, x: Any, targets: Any = None, *, group: Group = None) -> Self:
        """Choose the atoms. Integer `targets` label them, for `predict`."""
        self._fit(Data(x, targets), group)
        return self

    def refresh(self, x: Any, targets: Any = None, *, group: Group = None) -> Self:
        """`fit`, with each new atom in the slot of the old atom most like it."""
        self._refresh(x, targets, group)
        return self

    def reset_parameters(self) -> None:
        """Return to the state of a new module, without atoms or labels."""
        reset(self)

    def forward(self, x: Any, *, sparse: bool = False) -> Tensor:
        """The `(*, num_atoms)` codes; with `sparse`, as an `(n, num_atoms)` COO matrix."""
        given = self._open_input(x)
        codes = self._encode(given)
        if sparse:
            return codes.sparse(self.num_atoms)
        return given.arrangement.restore(codes.dense(self.num_atoms))

    def reconstruct(self, x: Any) -> Tensor:
        """`codes @ atoms`, which denoises. Outside the linear kernel it is a rough pre-image."""
        given = self._open_input(x)
        codes = self._encode(given)
        return given.arrangement.restore(
            codes.combine(self.atoms.to(codes.values.dtype, copy=True))
        )

    @torch.no_grad()
    def outlier_scores(self, x: Any) -> Tensor:
        """Each row's relative residual norm, from 0 to 1.

        oASIS favours outliers as atoms, and an atom codes itself perfectly. So an atom's score is
        its residual when coded by a sample of the other fitted rows.
        """
        given = self._open_input(x, finite=True)
        errors = [
            torch.where(own.any(1), self.atom_scores[own.byte().argmax(1)], codes.errors)
            for codes, own in self._left_out(given)
        ]
        return given.arrangement.restore(torch.cat(errors))

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The class whose atoms leave the least residual (Wright et al., 2009)."""
        if not len(self.labels):
            raise RuntimeError("The atoms have no labels; call fit(x, targets) before predict.")
        given = self._open_input(x, finite=True)
        members, classes = one_hot(self.labels, Comm())
        coder = self._coder(given)
        labels = []
        for products, energies, _ in coder.tiles(given.source):
            codes = coder.pursuit(products, energies)
            own = members[codes.atoms] * codes.values[:, :, None]  # (n, sparsity, classes)
            inner = coder.gram[codes.atoms[:, :, None], codes.atoms[:, None]]
            pull = 2 * products.gather(1, codes.atoms)[:, :, None]
            with full_precision(own.device):
                explained = (own * (pull - inner @ own)).sum(1)
            labels.append(classes[decidable(explained).argmax(1)])
        return given.arrangement.shaped(torch.cat(labels))

    def cluster(self, x: Any, num_clusters: int, *, seed: int = 0, group: Group = None) -> Tensor:
        """The `(n,)` clusters of the rows, by spectral co-clustering of their absolute codes."""
        with collective(group, self.atoms.device) as comm:
            count = checks.count("num_clusters", num_clusters)
            seed = checks.count("seed", seed, minimum=0)
            comm.agree(num_clusters=count, seed=seed)
            links = Codes.join(self._links(self._open_input(x, finite=True)))
            return cocluster(links, self.num_atoms, count, comm, seed)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_atoms={self.num_atoms}, sparsity={self.sparsity}"
        )

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        return open_for_selection(
            data.rows,
            comm,
            self.kernel,
            Options(self.num_atoms),
            targets=data.targets,
            needs=None if data.targets is None else "labels",
            names=self._column_names if refresh else None,
            width=self.in_features,
            dtype=self.atoms.dtype,
            device=self._device,
            # DDP stops averaging the gradient of a parameter whose dtype has changed.
            widen=not (refresh and list(self.parameters())),
        )

    def _compute(self, shard: Shard, refresh: bool) -> Fit:
        """oASIS on rows of unit length. A refresh puts each atom where the most similar one was."""
        options = Options(self.num_atoms)
        safe = shard.with_rows(RescaledRows(shard.rows, homogeneity(self.kernel)))
        selection = choose_landmarks(safe, Normalised(self.kernel), options).selection
        if not selection.rank:
            raise ValueError("Every row is zero, so there are no atoms; pass other data.")
        cosine = selection.kernel
        chosen = selection.indices
        assert chosen is not None and isinstance(cosine, Normalised)

        slots = torch.arange(selection.rank, device=self._device)
        error = 0.0
        if refresh and self.is_fitted:
            cosines = cosine(selection.landmarks, self._rescaled(self.atoms))
            similarity = cosines.abs() * (self.indices >= 0)
            slots, error = match_slots(shard.comm.broadcast(similarity))
        rows = shard.look_up(chosen, shard.rows.take).to_dense()
        atoms = rows[:1].repeat(self.num_atoms, 1)  # for the unused slots
        atoms[slots] = rows
        indices = torch.full_like(self.indices, -1)
        indices[slots] = chosen
        scores = atom_scores(safe, cosine, self._rescaled(atoms), chosen, self.sparsity, self.tol)

        state = {
            "atoms": atoms,
            "indices": indices,
            "labels": atom_labels(shard, indices.where(indices >= 0, chosen[0])),
            "atom_scores": scores,
            "_column_names": shard.column_names,
        }
        report = Report(selection.rank, float(selection.trace_errors[-1]), error)
        return Fit(state | under("kernel", fitted_state(cosine.base)), report)

    @property
    def _wants_targets(self) -> bool:
        return len(self.labels) > 0  # a refresh must renew the atoms' labels

    def _drift(self, x: Tensor) -> Tensor:
        atoms = self._rescaled(self.atoms[self.indices >= 0])
        return unexplained_trace(Normalised(self.kernel), atoms, self._rescaled(x))

    def _after_change(self) -> None:
        self.kernel._follow(self.atoms.dtype)

    def _reset(self) -> None:
        super()._reset()
        self.atoms.zero_()
        self.atom_scores.zero_()
        self._assign("indices", torch.full_like(self.indices, -1))
        self._column_names = None

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "atoms" in state_dict:
            self.kernel._follow(self.atoms.dtype)

    def _open_input(self, x: Any, *, finite: bool = False) -> Input:
        if is_traced(self.atoms):
            stored = self.get_buffer("indices_bytes")
            require(lambda each: from_bytes(each) >= 0, stored, self._unfitted_message())
        elif not self.is_fitted:
            raise self._unfitted()
        return open_input(x, self.in_features, self.atoms.device, self._column_names, finite=finite)

    def _coder(self, given: Input) -> Coder:
        # A copy, since a refresh may write to the atoms before the backward pass.
        atoms = self.atoms.to(working(given.source.dtype, self.atoms.dtype), copy=True)
        indices = from_bytes(self.get_buffer("indices_bytes"))  # torch 2.6 compiles no descriptor
        return Coder(self.kernel, atoms, self.sparsity, self.tol, indices >= 0)

    def _encode(self, given: Input) -> Codes:
        return self._coder(given).encode(given.source)

    def _rescaled(self, x: Tensor) -> Tensor:
        """Rows in the same directions of the feature space, at lengths that are safe to square."""
        return rescaled(x, homogeneity(self.kernel))[0]

    def _left_out(self, given: Input) -> Iterator[tuple[Codes, Tensor]]:
        """Each tile's codes without the atoms that equal their row, and a mask of those atoms.

        The codes are those of rows and atoms of unit length.
        """
        coder = self._coder(given)
        pursuit = coder.pursuit
        for products, energies, _ in coder.tiles(given.source):
            scales = inverse_lengths(energies)[:, None]
            cosines = products * pursuit.scales * scales
            own = cosines.abs() > 1 - 64 * torch.finfo(cosines.dtype).eps
            codes = pursuit(products, energies, own)
            lengths = inverse_lengths(pursuit.scales.square())[codes.atoms]
            yield codes._replace(values=codes.values * lengths * scales), own

    def _links(self, given: Input) -> Iterator[Codes]:
        """The graph between rows and atoms.

        An atom would code itself perfectly and form an island. So it is coded by the others,
        and then tied to its own row.
        """
        for codes, own in self._left_out(given):
            tied, atom = own.max(1, keepdim=True)
            weights = torch.cat([codes.values.abs(), tied.to(codes.values.dtype)], 1)
            yield Codes(torch.cat([codes.atoms, atom], 1), weights, codes.errors)

    def _arguments(self) -> dict[str, Any]:
        names = ("in_features", "num_atoms", "sparsity", "tol", "kernel")
        return {name: getattr(self, name) for name in names}
