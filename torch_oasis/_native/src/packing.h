// Laying out the right side of a product in panels.
#pragma once

#include "jobs.h"

namespace oasis {

// Fills the top of one panel with `factor` times a matrix, from its column `lane` on. If that is
// the first, the rest of the panel gets zeros.
template <class T>
void pack_panel(Matrix<T> from, Panels<T> panel, T factor = 1, Index lane = 0) {
  for (Index k = 0; k < from.rows; k++) {
    T* row = panel.data + k * panel.width + lane;
    if (from.across == 1) {  // told apart so that the compiler makes it a copy of vectors
      for (Index j = 0; j < from.columns; j++) row[j] = factor * from.row(k)[j];
    } else {
      for (Index j = 0; j < from.columns; j++) row[j] = factor * from.at(k, j);
    }
    if (lane == 0) std::fill(row + from.columns, row + panel.width, T(0));
  }
}

// The transposed inverse of one panel's triangle.
using Inverse = double[kWidestPanel][kWidestPanel];

// Packs rows [A B] of a Cholesky factor, where B is the triangle at column `corner`, as −Aᵀ on top
// of B⁻ᵀ. Forward substitution is then two products. The panel's first `lane` rows may have been
// packed by earlier calls, with the same `inverse`.
template <class T>
void pack_cholesky(Matrix<T> rows, Index corner, Panels<T> panel, Index lane, Inverse& inverse) {
  pack_panel(rows.column_span(0, corner).transposed(), panel, T(-1), lane);
  T* const triangle = panel.data + corner * panel.width;
  for (Index i = lane; i < lane + rows.rows; i++) {
    std::fill_n(triangle + i * panel.width, panel.width, T(0));
    for (Index k = 0; k <= i; k++) {
      double rest = i == k;
      for (Index j = k; j < i; j++) rest -= rows.at(i - lane, corner + j) * inverse[k][j];
      inverse[k][i] = rest / rows.at(i - lane, corner + i);
      triangle[k * panel.width + i] = T(inverse[k][i]);
    }
  }
}

}  // namespace oasis
