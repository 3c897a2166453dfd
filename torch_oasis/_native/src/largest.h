// Where a row of numbers is largest, and with that each row's nearest point.

// The first position of the largest of some numbers. It is always below `size`, NaN or not.
template <class T>
Index first_largest(const T* values, Index size) {
  using Word = typename VectorOf<T>::Word;
  // Each lane follows its own column of the vectors, and remembers where the best vector began.
  Vector<T> peaks = splat(-std::numeric_limits<T>::infinity());
  Bits<T> starts{}, start{};
  const Index whole = size / kLanes<T> * kLanes<T>;
  for (Index j = 0; j < whole; j += kLanes<T>, start += Word(kLanes<T>)) {
    const Vector<T> next = load(values + j);
    starts = next > peaks ? start : starts;
    peaks = next > peaks ? next : peaks;
  }
  T peak = peaks[0];
  OASIS_UNROLL for (Index lane = 1; lane < kLanes<T>; lane++) peak = std::max(peak, peaks[lane]);
  Index best = size - 1;
  OASIS_UNROLL for (Index lane = 0; lane < kLanes<T>; lane++) {
    best = std::min(best, peaks[lane] == peak ? Index(starts[lane]) + lane : size);
  }
  for (Index j = whole; j < size; j++) {
    if (values[j] > peak) peak = values[best = j];
  }
  return best;
}

// For each row, the first column in which [x, 1] · table is largest. `Assignment` in centroids.py
// defines it, and makes the table in which that is the nearest centroid.
template <class T>
void nearest(Matrix<T> x, Panels<T> table, Index* labels, Room<T> room) {
  const Matrix<T> extended = scratch(room.moved, x.rows, table.depth);
  write(x, extended.column_span(0, x.columns));
  for (Index i = 0; i < x.rows; i++) extended.row(i)[x.columns] = 1;
  const Matrix<T> scores = scratch(room.sums, x.rows, table.columns);
  accumulate(extended, table, scores, false, Upcoming::of(x).from(x.rows, 0));
  for (Index i = 0; i < x.rows; i++) labels[i] = first_largest(scores.row(i), table.columns);
}
