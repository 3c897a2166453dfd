// Features of so few rows that packing the points would take longer than using them.

// Σ |(a − b) · scale|, or the sum of the squares.
template <bool Squared, class T>
OASIS_INLINE T scaled_distance(const T* a, const T* b, const T* scale, Index size) {
  Vector<T> sums{};
  Index k = 0;
  for (; k + kLanes<T> <= size; k += kLanes<T>) {
    const Vector<T> step = (load(a + k) - load(b + k)) * load(scale + k);
    sums += Squared ? step * step : magnitude<T>(step);
  }
  T sum = total<T>(sums);
  for (; k < size; k++) {
    const T step = (a[k] - b[k]) * scale[k];
    sum += Squared ? step * step : std::max(step, -step);
  }
  return sum;
}

// out = K(x, points) · weights, by direct differences. The block has room for an even height.
template <class T>
void expand_directly(const Kernel<T>& kernel, Matrix<T> x, Matrix<T> points, Matrix<T> weights,
                     Matrix<T> out, Matrix<T> block) {
  const bool squared = kernel.measure == Measure::squares;
  for (Index j = 0; j < points.rows; j++) {
    for (Index i = 0; i < x.rows; i++) {
      const T *a = x.row(i), *b = points.row(j);
      block.at(i, j) = squared ? scaled_distance<true>(a, b, kernel.scale, x.columns)
                               : scaled_distance<false>(a, b, kernel.scale, x.columns);
    }
  }
  apply_profile(kernel, block);
  for (Index i = 0; i < x.rows; i++) std::fill_n(out.row(i), out.columns, T(0));
  for (Index j = 0; j < points.rows; j++) {
    for (Index i = 0; i < x.rows; i++) {
      const T value = block.at(i, j);
      const T* __restrict terms = weights.row(j);
      T* __restrict sums = out.row(i);
      for (Index k = 0; k < out.columns; k++) sums[k] += value * terms[k];
    }
  }
}
