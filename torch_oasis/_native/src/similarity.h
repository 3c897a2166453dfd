// Kernel values between a chunk of rows and packed points.

// One row as (x − centre) · scale.
template <class T>
OASIS_INLINE void move_row(const Kernel<T>& kernel, Matrix<T> x, Index i, T* to) {
  const Index whole = x.across == 1 ? x.columns / kLanes<T> * kLanes<T> : 0;
  for (Index k = 0; k < whole; k += kLanes<T>) {
    store(to + k, (load(x.row(i) + k) - load(kernel.centre + k)) * load(kernel.scale + k));
  }
  for (Index k = whole; k < x.columns; k++) {
    to[k] = (x.at(i, k) - kernel.centre[k]) * kernel.scale[k];
  }
}

// The sum of a row's entries, or of their squares.
template <bool Squared, class T>
OASIS_INLINE T row_sum(const T* row, Index size) {
  Vector<T> sums{};
  Index k = 0;
  for (; k + kLanes<T> <= size; k += kLanes<T>) {
    sums += Squared ? load(row + k) * load(row + k) : load(row + k);
  }
  T sum = total<T>(sums);
  for (; k < size; k++) sum += Squared ? row[k] * row[k] : row[k];
  return sum;
}

// One row as the left side of the kernel's measure.
template <class T>
OASIS_INLINE void move_for_measure(const Kernel<T>& kernel, Matrix<T> x, Index i, T* row) {
  const Index features = x.columns;
  move_row(kernel, x, i, row);
  if (kernel.measure == Measure::expansion) {
    const Index measured = kernel.points.depth - kMostAppended;
    const T square = row_sum<true>(row, features);
    for (Index k = 0; kernel.varying && k < measured; k++) row[k] = row[kernel.varying[k]];
    row[measured] = 1;
    row[measured + 1] = square;
  } else if (kernel.measure == Measure::maxima) {
    row[features] = -std::numeric_limits<T>::infinity();
    row[features + 1] = row_sum<false>(row, features) / -2;
  } else if (kernel.measure == Measure::cosine) {
    const T square = row_sum<true>(row, features);
    const T inverse = square > 0 ? T(1 / __builtin_sqrt(square)) : 0;
    for (Index k = 0; k < features; k++) row[k] *= inverse;
  }
}

template <class T>
Matrix<T> move_rows(const Kernel<T>& kernel, Matrix<T> x, T* room) {
  const Matrix<T> moved = scratch(room, x.rows, x.columns + kMostAppended);
  for (Index i = 0; i < x.rows; i++) move_for_measure(kernel, x, i, moved.row(i));
  return moved.column_span(0, kernel.points.depth);
}

// Makes some points the right side of the measure, from `column` on, within one panel. If the
// measure has terms that cancel, returns the largest size that they have for any of the points.
template <class T>
T pack_points(const Kernel<T>& kernel, Matrix<T> points, Index column, Room<T> room) {
  const Matrix<T> moved = move_rows(kernel, points, room.moved);
  const Index features = moved.columns - appended(kernel.measure);
  T largest = 0;
  for (Index i = 0; i < moved.rows && moved.columns > features; i++) {
    T* row = moved.row(i);
    std::swap(row[features], row[features + 1]);
    T size = 0;
    if (kernel.measure == Measure::expansion) {
      for (Index k = 0; k < features; k++) row[k] *= -2;
      size = row[features];
    } else {
      for (Index k = 0; k < features; k++) size += 2 * std::max(row[k], -row[k]);
    }
    // A maximum would hide a point's NaN, so that counts as too large.
    largest = size == size ? std::max(largest, size) : std::numeric_limits<T>::infinity();
  }
  const Index lane = column % kernel.points.width;
  pack_panel(moved.transposed(), kernel.points.column_span(column - lane, lane + moved.rows), T(1),
             lane);
  return largest;
}

template <Profile Kind, class T>
OASIS_INLINE Vector<T> profile(Vector<T> t, T offset, Index degree) {
  if constexpr (Kind == Profile::decay) {
    return decay<T>(-t);
  } else if constexpr (Kind == Profile::power) {
    Vector<T> base = t + offset, power = splat(T(1));
    for (; degree > 1; degree /= 2, base *= base) {
      if (degree % 2) power *= base;
    }
    return power * base;
  } else {
    constexpr T log2_e = 1 / kTaylor<1>;
    constexpr T farthest = kLowestExponent<T> / log2_e;  // which keeps the polynomial finite
    const Vector<T> r = root<T>(clamp<T>(t, 0, farthest * farthest));
    const Vector<T> falling = decay<T>(r * -log2_e);
    if constexpr (Kind == Profile::matern12) return falling;
    if constexpr (Kind == Profile::matern32) return falling * (r + 1);
    return falling * ((r * T(1.0L / 3) + 1) * r + 1);
  }
}

template <Profile Kind, class T>
void apply_profile(const Kernel<T>& kernel, Matrix<T> block) {
  const T gain = kernel.gain, offset = kernel.offset;
  const Index degree = kernel.degree;
  // Four rows at a time, since one exponential is a long chain of steps that wait for each other.
  // The tiles have filled the rows up to an even number.
  for (Index i = 0; i < block.rows; i += 4) {
    const Index second = std::min(i + 2, (block.rows - 1) / 2 * 2);
    T* const rows[] = {block.row(i), block.row(i + 1), block.row(second), block.row(second + 1)};
    for (Index j = 0; j < block.columns; j += kLanes<T>) {
      Vector<T> values[4];
      OASIS_UNROLL for (int r = 0; r < 4; r++) {
        values[r] = profile<Kind, T>(load(rows[r] + j) * gain, offset, degree);
      }
      OASIS_UNROLL for (int r = 0; r < 4; r++) store(rows[r] + j, values[r]);
    }
  }
}

template <class T>
void apply_profile(const Kernel<T>& kernel, Matrix<T> block) {
  switch (kernel.profile) {
    case Profile::decay:
      apply_profile<Profile::decay>(kernel, block);
      break;
    case Profile::matern12:
      apply_profile<Profile::matern12>(kernel, block);
      break;
    case Profile::matern32:
      apply_profile<Profile::matern32>(kernel, block);
      break;
    case Profile::matern52:
      apply_profile<Profile::matern52>(kernel, block);
      break;
    default:
      apply_profile<Profile::power>(kernel, block);
  }
}

// The kernel between the rows `x`, as moved, and one sweep of the points, from `column` on.
template <class T>
Matrix<T> kernel_block(const Kernel<T>& kernel, Matrix<T> x, Matrix<T> moved, Index column,
                       T* room) {
  const Panels<T> points = kernel.points.column_span(column, kernel.points.sweep());
  const Matrix<T> block = scratch(room, moved.rows, points.columns);
  const Upcoming next = column == 0 ? Upcoming::of(x).from(x.rows, 0) : Upcoming{};
  switch (kernel.measure) {
    case Measure::squares:
      accumulate<Term::square>(moved, points, block, false, next);
      break;
    case Measure::absolute:
      accumulate<Term::absolute>(moved, points, block, false, next);
      break;
    case Measure::maxima:
      accumulate<Term::larger>(moved, points, block, false, next);
      break;
    default:
      accumulate(moved, points, block, false, next);
  }
  apply_profile(kernel, block);
  return block;
}
