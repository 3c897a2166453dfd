// All the vector code. A file for each width includes it in a namespace of its own, after defining
// kVectorBytes and kRegisters.

// clang-format off
#include "vectors.h"
#include "tile.h"
#include "similarity.h"
#include "extension.h"
// clang-format on

// out = K(x, points).
template <class T>
void values(const Kernel<T>& kernel, Matrix<T> x, Matrix<T> out, Room<T> room) {
  const Matrix<T> moved = move_rows(kernel, x, room.moved);
  for (Index first = 0; first < kernel.points.columns; first += kernel.points.sweep()) {
    const Matrix<T> block = kernel_block(kernel, moved, first, room.block);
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
    const Matrix<T> block = kernel_block(kernel, moved, first, room.block);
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

// total += alpha · left · right, for the columns that `total` has.
template <class T>
void multiply(Matrix<T> left, Panels<T> right, T alpha, Matrix<T> total, Room<T> room) {
  for (Index k = 0; k < left.columns; k += kLongestSum) {
    Matrix<T> part = left.column_span(k, std::min(kLongestSum, left.columns - k));
    if (part.across != 1 && total.columns > right.width) {  // it is read again for each panel
      const Matrix<T> copy = scratch(room.moved, part.rows, part.columns);
      for (Index j = 0; j < part.columns; j++) {
        for (Index i = 0; i < part.rows; i++) copy.row(i)[j] = part.at(i, j);
      }
      part = copy;
    }
    for (Index first = 0; first < total.columns; first += right.sweep()) {
      const Index columns = std::min(right.sweep(), total.columns - first);
      const Matrix<T> block = scratch(room.block, part.rows, columns);
      accumulate(part, right.column_span(first, columns).depth_span(k, part.columns), block, false);
      for (Index i = 0; i < block.rows; i++) {
        for (Index j = 0; j < columns; j++) total.at(i, first + j) += alpha * block.row(i)[j];
      }
    }
  }
}

template <class T>
constexpr Routines<T> kRoutines = {pack_points<T>, values<T>, expand<T>, extend<T>, multiply<T>};
