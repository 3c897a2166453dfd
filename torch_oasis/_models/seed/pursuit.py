"""Orthogonal matching pursuit on the Gram matrix (Rubinstein, Zibulevsky and Elad, 2008)."""

import torch
from torch import Tensor

from ... import _native
from ..._native import Supports
from ..._runtime.linalg import inverse_lengths
from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_traced, needs_gradient
from .codes import Codes, weighted_rows


class Pursuit:
    """Codes rows from their products with the atoms, so it works in any kernel's feature space.

    Args:
        gram: The atoms' `(m, m)` products with each other. An atom of length 0 is never used.

    Attributes:
        scales: `(m,)` the inverse lengths of the atoms.
    """

    def __init__(self, gram: Tensor, sparsity: int, tol: float | None) -> None:
        self.scales = inverse_lengths(gram.diagonal())
        self.steps = min(sparsity, int(gram.shape[0]))
        self._gram = gram * self.scales * self.scales[:, None]
        self._noise = 16 * torch.finfo(gram.dtype).eps
        # The share of its squared norm at which a row stops. The margin keeps round-off from
        # stopping it early. An exact fit shows more sharply in the correlations, which are not
        # squared.
        self._enough = -1.0 if tol is None else tol**2 - self._noise

    def __call__(self, products: Tensor, energies: Tensor, banned: Tensor | None = None) -> Codes:
        """Code a tile from its `(n, m)` products with the atoms and its `(n,)` squared norms.

        Args:
            banned: An `(n, m)` mask of atoms that a row must not use.
        """
        with full_precision(products.device):
            with torch.no_grad():
                found = self._pursue(products.detach(), energies.detach(), banned)
            values = found.values
            left = found.left
            if needs_gradient(products, self._gram) or is_traced(products):
                wanted = products.gather(1, found.atoms) * self.scales[found.atoms]
                values = self._refit(wanted, found)
                left = energies - (values * wanted).sum(1)
        errors = left * inverse_lengths(left) * inverse_lengths(energies)
        return Codes(found.atoms, values * self.scales[found.atoms], errors)

    def _pursue(self, products: Tensor, energies: Tensor, banned: Tensor | None) -> Supports:
        """Choose each row's atoms and coefficients, as if the atoms had length 1.

        The loop takes a step in all rows at once, and defines what the compiled core computes.
        """
        gram = self._gram.detach()
        scales = self.scales.detach()
        traced = is_traced(products)
        found = Supports.empty(products, energies, self.steps)
        limits = (self._enough, self._noise)
        if not traced and _native.pursue(gram, scales, products, banned, limits, found):
            return found

        atoms, values, left, inverse = found
        correlations = products * scales  # of each atom with the residual
        enough = self._enough * energies
        useful = 4 * self._noise * energies.sqrt()
        active = left > enough
        for k in range(self.steps):
            sizes = correlations.abs()
            if banned is not None:
                sizes = sizes.masked_fill(banned, 0)
            best = sizes.argmax(1, keepdim=True)
            overlap = (inverse[:, :k, :k] * gram[best, atoms[:, :k]][:, None]).sum(2)
            fresh = 1 - overlap.square().sum(1)  # the atom's squared distance from the support
            # A row ends when its best atom is of no use, or depends on its support.
            helps = sizes.gather(1, best)[:, 0] > useful
            active = active & helps & (fresh > (k + 1) * self._noise)
            scale = torch.where(active, fresh.rsqrt(), 0)
            inverse[:, k, :k] = (overlap[:, :, None] * inverse[:, :k, :k]).sum(1) * -scale[:, None]
            inverse[:, k, k] = scale
            atoms[:, k] = best[:, 0] * active

            step = correlations.gather(1, best)[:, 0] * scale
            change = inverse[:, k, : k + 1] * step[:, None]
            values[:, : k + 1] += change
            left = left - step.square()
            active = active & (left > enough)
            if k + 1 == self.steps or not (traced or active.any()):
                break
            correlations -= weighted_rows(gram, atoms[:, : k + 1], change)
            # Round-off must not bring an atom back.
            correlations = correlations.scatter(1, atoms[:, : k + 1], 0)
        return Supports(atoms, values, left, inverse)

    def _refit(self, wanted: Tensor, found: Supports) -> Tensor:
        """The same coefficients, in a form that autograd can follow without a solve.

        Each step of iterative refinement makes one more order of derivative exact.

        Args:
            wanted: Each row's products with its own atoms.
        """
        atoms, values, _, inverse = found
        inner = self._gram[atoms[:, :, None], atoms[:, None]]
        for _ in range(2):
            misfit = wanted - (inner * values[:, None]).sum(2)
            values = values + ((inverse * misfit[:, None]).sum(2, keepdim=True) * inverse).sum(1)
        return values
