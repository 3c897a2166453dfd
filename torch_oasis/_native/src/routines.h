// All the vector code. A file for each width includes it in a namespace of its own, after defining
// kVectorBytes and kRegisters.

// clang-format off
#include "vectors.h"
#include "tile.h"
#include "similarity.h"
#include "direct.h"
#include "extension.h"
#include "pairs.h"
#include "farthest.h"
#include "sketch.h"
#include "sets.h"
#include "largest.h"
#include "pursuit.h"
// clang-format on

// out = K(x, points).
template <class T>
void values(const Kernel<T>& kernel, Matrix<T> x, Matrix<T> out, Room<T> room) {
  const Matrix<T> moved = move_rows(kernel, x, room.moved);
  for (Index first = 0; first < kernel.points.columns; first += kernel.points.sweep()) {
    const Matrix<T> block = kernel_block(kernel, x, moved, first, room.block);
    write(block, out.column_span(first, block.columns));
  }
}

// out = K(x, points) · weights. With `upper`, the weights are zero below their diagonal.
template <class T>
void expand(const Kernel<T>& kernel, Matrix<T> x, Panels<T> weights, bool upper, Matrix<T> out,
            Room<T> room) {
  const Matrix<T> moved = move_rows(kernel, x, room.moved);
  const Matrix<T> sums = scratch(room.sums, x.rows, weights.columns);
  for (Index first = 0; first < kernel.points.columns; first += kernel.points.sweep()) {
    const Matrix<T> block = kernel_block(kernel, x, moved, first, room.block);
    for (Index j = 0; j < weights.columns; j += weights.width) {
      const Panels<T> panel = weights.column_span(j, weights.width);
      const Index reach = j + panel.columns - first;
      const Index depth = upper ? std::clamp<Index>(reach, 0, block.columns) : block.columns;
      accumulate(block.column_span(0, depth), panel.depth_span(first, depth),
                 sums.column_span(j, panel.columns), first > 0);
    }
  }
  write(sums, out);
}

// The matrix itself if its rows have no gaps, and else a copy in `room`.
template <class T>
Matrix<T> without_gaps(Matrix<T> matrix, T* room) {
  if (matrix.across == 1) return matrix;
  const Matrix<T> copy = scratch(room, matrix.rows, matrix.columns);
  for (Index j = 0; j < matrix.columns; j++) {
    for (Index i = 0; i < matrix.rows; i += kCacheLine / sizeof(T)) {
      Upcoming::of(matrix).from(i, j + 8).fetch();
    }
    for (Index i = 0; i < matrix.rows; i++) copy.row(i)[j] = matrix.at(i, j);
  }
  return copy;
}

// total += alpha · left · right, for the columns that `total` has.
template <class T>
void multiply(Matrix<T> left, Panels<T> right, T alpha, Matrix<T> total, Room<T> room) {
  for (Index k = 0; k < left.columns; k += kLongestSum) {
    const Index depth = std::min(kLongestSum, left.columns - k);
    const Matrix<T> part = without_gaps(left.column_span(k, depth), room.moved);
    for (Index first = 0; first < total.columns; first += right.sweep()) {
      const Index columns = std::min(right.sweep(), total.columns - first);
      const Matrix<T> block = scratch(room.block, part.rows, columns);
      accumulate(part, right.column_span(first, columns).depth_span(k, depth), block, false);
      add_scaled(block, alpha, total.column_span(first, columns));
    }
  }
}

// The same for a left side of a few rows, which would not repay packing the right. That is read in
// place, a band of rows at a time, so that it streams. Neither side has gaps.
template <class T>
void multiply_flat(Matrix<T> left, Matrix<T> right, T alpha, Matrix<T> total, Room<T> room) {
  constexpr Index width = kMostVectors * kLanes<T>;
  const Index band = left.columns <= kCachedBand ? kCachedBand : 16;
  const Index whole = right.columns / kLanes<T> * kLanes<T>, rest = right.columns - whole;
  const Matrix<T> sums = scratch(room.sums, left.rows, right.columns);
  for (Index k = 0; k < left.columns; k += band) {
    const Index depth = std::min(band, left.columns - k);
    const Matrix<T> part = left.column_span(k, depth), rows = right.row_span(k, depth);
    const bool resume = k % kLongestSum > 0;
    if (k + band < left.columns) Upcoming::of(right).from(k + band, 0).fetch(band, right.columns);
    accumulate(part, Panels<T>{rows.data, depth, whole, width, width, rows.down}, sums, resume);
    if (rest) {  // a whole vector would reach past the end of the rows
      T copy[kCachedBand * kLanes<T>];
      const Panels<T> edge = {copy, depth, rest, kLanes<T>, 0, kLanes<T>};
      pack_panel(rows.column_span(whole, rest), edge);
      accumulate(part, edge, sums.column_span(whole, rest), resume);
    }
    if ((k + band) % kLongestSum == 0 || k + band >= left.columns) add_scaled(sums, alpha, total);
  }
}

// Adds each column's sum of x − shift to the first row of `sums`, and of its square to the second.
template <class T>
void moments(Matrix<T> x, const double* __restrict shift, Matrix<double> sums) {
  double* __restrict first = sums.row(0);
  double* __restrict second = sums.row(1);
  for (Index i = 0; i < x.rows; i++) {
    for (Index k = 0; k < x.columns; k++) {
      const double centred = x.row(i)[k] - shift[k];
      first[k] += centred;
      second[k] += centred * centred;
    }
  }
}

template <class T>
constexpr Routines<T> kRoutines = {
    pack_points<T>,   values<T>,        expand_directly<T>, expand<T>,
    extend<T>,        extend_at<T>,     catch_up<T>,        multiply<T>,
    multiply_flat<T>, moments<T>,       lower_distances<T>, take_farthest<T>,
    sketch<T>,        pivots_in_set<T>, nearest<T>,         pursue<T>};
