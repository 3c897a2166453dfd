// Greedy pivots in a pool. `Ranking.greedy` and `Elimination.pivot` define them; a step there is
// mostly the cost of calling NumPy.
#pragma once

#include <cmath>

#include "jobs.h"

namespace oasis {

struct Ranking {
  double scale, linear, root, top;

  double key(double residual) const {
    const double relative = std::clamp(residual / scale, 0.0, 1.0);
    // The only product here that rounds. Fused with the subtraction, it would differ from NumPy's.
    const volatile double near_top = std::sqrt(1 - relative) * top;
    return std::nearbyint(relative * linear + (std::sqrt(relative) * root - near_top));
  }

  // The first position with the largest key.
  Index best(const double* residuals, Index size) const {
    const Index peak = std::max_element(residuals, residuals + size) - residuals;
    const double largest = key(residuals[peak]);
    const double lowest_tie = std::min(residuals[peak], scale) - 1.01 * scale / linear;
    for (Index i = 0; i < peak; i++) {
      if ((residuals[i] >= lowest_tie || lowest_tie <= 0) && key(residuals[i]) == largest) return i;
    }
    return peak;
  }
};

// What a pivot must beat.
struct Bar {
  double key;
  Index last_tie;  // the last position that wins with just that key
  double least_pivot;
};

// Fills the rows of `columns` from `done` on with the features of successive pivots, whose
// positions go to `order`. The rows before are not yet subtracted from `matrix`. Returns how many
// rows are then filled. Nothing has gaps.
template <class T>
Index take_pivots(Matrix<T> matrix, double* residuals, Matrix<double> columns, Index done,
                  Ranking ranking, Bar bar, Index* order) {
  const Index size = matrix.rows;
  for (; done < columns.rows; done++) {
    const Index best = ranking.best(residuals, size);
    const double pivot = residuals[best], key = ranking.key(pivot);
    const bool wins = key > bar.key || (key == bar.key && best <= bar.last_tie);
    if (!wins || !(pivot > bar.least_pivot)) break;
    double* const column = columns.row(done);
    std::copy_n(matrix.row(best), size, column);
    for (Index j = 0; j < done; j++) {
      const double *const earlier = columns.row(j), weight = earlier[best];
      for (Index i = 0; i < size; i++) column[i] -= weight * earlier[i];
    }
    column[best] = pivot;
    const double length = std::sqrt(pivot);
    for (Index i = 0; i < size; i++) {
      column[i] /= length;
      residuals[i] -= column[i] * column[i];
    }
    residuals[best] = 0;
    *order++ = best;
  }
  return done;
}

}  // namespace oasis
