// Greedy pivots in a pool whose residual matrix is at hand, as it is when torch computes the
// kernel. `Ranking.greedy` and `Elimination.pivot` define them; a step there is mostly the cost of
// Python.
#pragma once

#include "greedy.h"

namespace oasis {

// A state for `take_greedily`. Each pivot's feature fills the next row of `columns`. The `done`
// rows before it are not yet subtracted from `matrix`. Nothing has gaps.
template <class T>
struct MatrixPivots {
  Matrix<T> matrix;
  double* residuals;
  Matrix<double> columns;
  Index done;
  Keys keys;

  Priority best() const {
    Priority best;
    double to_beat = -1;  // keys are slow, and only rise with weight × residual
    for (Index i = 0; i < matrix.rows; i++) {
      if (!keys.is_open(i, residuals[i]) || keys.score(i, residuals[i]) <= to_beat) continue;
      to_beat = keys.score(i, residuals[i]);
      best = std::max(best, Priority{keys.of(i, residuals[i]), i});
    }
    return best;
  }

  void take(Index position) {
    const Index size = matrix.rows;
    double* const column = columns.row(done);
    std::copy_n(matrix.row(position), size, column);
    for (Index j = 0; j < done; j++) {
      const double* const earlier = columns.row(j);
      const double weight = earlier[position];
      for (Index i = 0; i < size; i++) column[i] -= weight * earlier[i];
    }
    column[position] = residuals[position];
    const double length = std::sqrt(residuals[position]);
    for (Index i = 0; i < size; i++) {
      column[i] /= length;
      residuals[i] -= column[i] * column[i];
    }
    residuals[position] = 0;
    done++;
  }
};

}  // namespace oasis
