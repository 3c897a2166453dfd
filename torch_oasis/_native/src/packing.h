// Laying out the right side of a product in panels.
#pragma once

#include "jobs.h"

namespace oasis {

// Fills the top of one panel with `factor` times a matrix that is no wider, and zeros beside it.
template <class T>
void pack_panel(Matrix<T> from, Panels<T> panel, T factor = 1) {
  for (Index k = 0; k < from.rows; k++) {
    T* row = panel.data + k * panel.width;
    if (from.across == 1) {  // told apart so that the compiler makes it a copy of vectors
      for (Index j = 0; j < from.columns; j++) row[j] = factor * from.row(k)[j];
    } else {
      for (Index j = 0; j < from.columns; j++) row[j] = factor * from.at(k, j);
    }
    std::fill(row + from.columns, row + panel.width, T(0));
  }
}

// Packs rows [A B] of a Cholesky factor, where B is the triangle at column `corner`, as −Aᵀ on top
// of B⁻ᵀ. Forward substitution is then two products.
template <class T>
void pack_cholesky(Matrix<T> rows, Index corner, Panels<T> panel) {
  pack_panel(rows.column_span(0, corner).transposed(), panel, T(-1));
  for (Index k = 0; k < rows.rows; k++) {
    double solved[kWidestPanel] = {};  // column k of the inverse
    for (Index i = k; i < rows.rows; i++) {
      double rest = i == k;
      for (Index j = k; j < i; j++) rest -= rows.at(i, corner + j) * solved[j];
      solved[i] = rest / rows.at(i, corner + i);
    }
    std::copy_n(solved, panel.width, panel.data + (corner + k) * panel.width);
  }
}

}  // namespace oasis
