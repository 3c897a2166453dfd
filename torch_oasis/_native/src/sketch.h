// Two sums over the rows of a kernel block. `Sketch.add_kernel` in sketch.py defines them.

// With K = K(x, points): total += signs ∘ K, row by row, and sums += weights · K. The weights have
// a column for each row of x, and no gaps.
template <class T>
void sketch(const Kernel<T>& kernel, Matrix<T> x, const T* signs, Matrix<T> total,
            Matrix<T> weights, Matrix<T> sums, Room<T> room) {
  constexpr Index width = kMostVectors * kLanes<T>;
  const Matrix<T> moved = move_rows(kernel, x, room.moved);
  for (Index first = 0; first < kernel.points.columns; first += kernel.points.sweep()) {
    const Matrix<T> block = kernel_block(kernel, x, moved, first, room.block);
    const Matrix<T> target = total.column_span(first, block.columns);
    for (Index i = 0; i < block.rows; i++) {
      add_scaled(block.row_span(i, 1), signs[i], target.row_span(i, 1));
    }
    // The block is in cache, so it serves as the right side of a product without being packed.
    const Panels<T> right = {block.data, block.rows, block.columns, width, width, block.down};
    const Matrix<T> products = scratch(room.sums, weights.rows, block.columns);
    accumulate(weights, right, products, false);
    add_scaled(products, T(1), sums.column_span(first, block.columns));
  }
}
