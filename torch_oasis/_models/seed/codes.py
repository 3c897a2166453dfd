"""Sparse codes, and the matrices that they stand for."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import memory
from ..._runtime.tracing import is_traced


class Codes(NamedTuple):
    """Sparse codes with a fixed number of slots for each row. Unused slots hold zero."""

    atoms: Tensor  # (n, sparsity) indices
    values: Tensor  # (n, sparsity)
    errors: Tensor  # (n,) relative residual norms

    @staticmethod
    def join(parts: Iterable["Codes"]) -> "Codes":
        """The codes of successive tiles."""
        atoms, values, errors = zip(*parts, strict=True)
        return Codes(torch.cat(atoms), torch.cat(values), torch.cat(errors))

    def dense(self, width: int) -> Tensor:
        """The `(n, width)` matrix."""
        if is_traced(self.values):
            zeros = self.values.new_zeros(self.values.shape[0], width)
            return zeros.scatter_add(1, self.atoms, self.values)
        result = memory.zeros(len(self.values), width, self.values.dtype, self.values.device)
        return result.scatter_add_(1, self.atoms, self.values)

    def sparse(self, width: int) -> Tensor:
        """The same, as a COO tensor."""
        rows, slots = self.values.nonzero().T
        indices = torch.stack([rows, self.atoms[rows, slots]])
        values = self.values[rows, slots]
        shape = (len(self.values), width)
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False
        ).coalesce()

    def combine(self, table: Tensor) -> Tensor:
        """`dense() @ table`, without the dense matrix."""
        return weighted_rows(table, self.atoms, self.values.to(table.dtype))


def weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Σₖ weights[i, k] · table[rows[i, k]]: a sparse product, in which a row may repeat."""
    if is_traced(weights):  # `vmap` and the exporters lack the fused form
        return (table[rows] * weights[:, :, None]).sum(1)
    return torch.nn.functional.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)
