// oASIS on rows and their factor, with no return to Python between pivots.
#pragma once

#include "packing.h"
#include "search.h"

namespace oasis {

// A state for `take_greedily`. It keeps a pool of the best rows, which serves until none of them
// beats its cut. Each pivot is packed as one more column of the job, which begins with none.
template <class T>
class LazyPivots {
 public:
  // No pivot is taken whose terms that cancel in the kernel's measure exceed `tolerable`.
  LazyPivots(const Routines<T>& routines, const Extension<T>& job, StaleRows<T> rows, Index threads,
             Index pool_size, Priority rival, double tolerable)
      : routines_(routines),
        job_(job),
        rows_(rows),
        pool_size_(pool_size),
        rival_(rival),
        tolerable_(tolerable),
        pool_(pool_size, rival),
        search_(routines, job_, rows, threads) {
    job_.kernel.points.columns = job_.cholesky.columns = 0;
  }

  Priority best() {
    while (true) {
      const Priority row = best_row();
      if (row.key == kSpent || !(pack_point(row.position) <= tolerable_)) return {};
      // The kernel's own round-off leaves a landmark's duplicate a residual of twice that.
      search_.raise_floor(4 * round_off(row.position));
      if (rows_.stats.residuals[row.position] > floor()) return row;
      rows_.bounds[row.position] = kSpent;
    }
  }

  // The pivot's row of the factor becomes the next row of L.
  void take(Index position) {
    const Index taken = job_.cholesky.columns;
    const Index size = job_.start + taken;
    const Index lane = taken % job_.cholesky.width;
    rows_.factor.at(position, size) = T(std::sqrt(rows_.stats.residuals[position]));
    rows_.bounds[position] = kSpent;
    job_.kernel.points.columns = job_.cholesky.columns = taken + 1;
    const Matrix<T> row = rows_.factor.row_span(position, 1);
    pack_cholesky(row, size - lane, job_.cholesky.column_span(taken - lane, lane + 1), lane,
                  inverse_);
  }

  double floor() const { return search_.floor(); }

 private:
  Priority best_row() {
    Leaders first = search_.best(Pool(pool_), 1, pool_.cut());
    if (first.rows().empty()) {
      pool_ = search_.best(AllRows{rows_.x.rows}, pool_size_, rival_);
      if (pool_.rows().empty()) return {};
      return *std::max_element(pool_.rows().begin(), pool_.rows().end());
    }
    return first.rows()[0];
  }

  // The kernel, with one more column than has been taken.
  Kernel<T> next_kernel() const {
    Kernel<T> kernel = job_.kernel;
    kernel.points.columns++;
    return kernel;
  }

  double pack_point(Index position) {
    const Matrix<T> point = rows_.x.row_span(position, 1);
    return routines_.pack_points(next_kernel(), point, job_.cholesky.columns, search_.room());
  }

  // How far the kernel's value for the packed point with itself is from the diagonal entry.
  double round_off(Index position) const {
    const Index taken = job_.cholesky.columns;
    const Index lane = taken % job_.cholesky.width;
    Kernel<T> last = next_kernel();
    last.points = last.points.column_span(taken - lane, lane + 1);
    T values[kWidestPanel];
    routines_.values(last, rows_.x.row_span(position, 1), {values, 1, lane + 1, 0, 1},
                     search_.room());
    const T* const features = rows_.factor.row(position);
    double explained = 0;
    for (Index j = 0; j < job_.start + taken; j++) explained += double(features[j]) * features[j];
    return std::abs(values[lane] - (explained + rows_.stats.residuals[position]));
  }

  const Routines<T>& routines_;
  Extension<T> job_;
  const StaleRows<T> rows_;
  const Index pool_size_;
  const Priority rival_;
  const double tolerable_;
  Leaders pool_;
  Search<T> search_;
  Inverse inverse_;
};

}  // namespace oasis
