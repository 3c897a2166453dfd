// Greedy pivots in one set of a batch. `_selection/batched/loop.py` defines them.

// The rows of one set, for `Lazy`. Each has its own row of the Cholesky factor, filled as far as
// it has caught up.
template <class T>
class SetRows {
 public:
  SetRows(const Set<T>& set, SetRoom<T> room) : set_(set), room_(room) {}

  // Puts the rows that may be taken in the heap, and returns their number. That is negative if a
  // row is not finite, or so long or short that its square is lost.
  Index start() {
    double largest = 0;
    for (Index i = 0; i < set_.x.rows; i++) {
      if (set_.weights[i] < 0) continue;
      room_.residuals[i] = diagonal(i);
      if (!std::isfinite(room_.residuals[i])) return -1;
      largest = std::max(largest, room_.residuals[i]);
    }
    keys_.ranking.scale = largest;
    keys_.floor = set_.floor * largest;
    Index size = 0;
    for (Index i = 0; i < set_.x.rows; i++) {
      const double key = set_.weights[i] < 0 ? kSpent : keys_.of(i, room_.residuals[i]);
      if (key != kSpent) room_.heap[size++] = {{key, i}};
    }
    return size;
  }

  double catch_up(Candidate row, Index picks) {
    const Index i = row.position;
    T* const features = room_.factor.row(i);
    store(features + picks, Vector<T>{});  // to fill up the last vector
    for (Index j = row.seen; j < picks; j++) features[j] = measure(i, room_.pivots[j]);
    for (Index j = row.seen; j < picks; j += kLanes<T>) {
      store(features + j, similarities(load(features + j)));
    }
    double& residual = room_.residuals[i];
    for (Index j = row.seen; j < picks; j++) {  // forward substitution
      const T* const pivot = room_.factor.row(room_.pivots[j]);
      features[j] = (features[j] - dot(features, pivot, j)) * pivot[j];
      residual -= double(features[j]) * features[j];
    }
    return keys_.of(i, residual);
  }

  // A pivot's own entry of the factor is kept as its reciprocal.
  void take(Index position, Index pick) {
    room_.pivots[pick] = position;
    room_.factor.row(position)[pick] = 1 / __builtin_sqrt(room_.residuals[position]);
  }

 private:
  // Also notes the row's inverse length.
  double diagonal(Index i) {
    using Limits = std::numeric_limits<T>;
    const T *const row = set_.x.row(i), *const end = row + set_.x.columns;
    const T square = dot(row, row, set_.x.columns);
    if (!std::isfinite(square)) return Limits::quiet_NaN();
    if (set_.profile != Profile::power) return 1;
    const bool tiny = square < Limits::min() / Limits::epsilon();
    if (tiny && std::count(row, end, T(0)) < end - row) return Limits::quiet_NaN();
    if (set_.measure == Measure::dot) return similarities(splat(square))[0];
    room_.inverse_lengths[i] = tiny ? 0 : 1 / __builtin_sqrt(square);
    return !tiny;
  }

  T measure(Index i, Index j) const {
    const T *const x = set_.x.row(i), *const y = set_.x.row(j);
    const Index size = set_.x.columns;
    switch (set_.measure) {
      case Measure::dot:
        return dot(x, y, size);
      case Measure::cosine:
        return dot(x, y, size) * room_.inverse_lengths[i] * room_.inverse_lengths[j];
      case Measure::absolute:
        return pair_sum<Term::absolute>(x, y, set_.scale, size);
      default:
        return pair_sum<Term::square>(x, y, set_.scale, size);
    }
  }

  Vector<T> similarities(Vector<T> measures) const {
    const Vector<T> t = measures * set_.gain;
    switch (set_.profile) {
      case Profile::decay:
        return profile<Profile::decay, T>(t, set_.offset, set_.degree);
      case Profile::matern12:
        return profile<Profile::matern12, T>(t, set_.offset, set_.degree);
      case Profile::matern32:
        return profile<Profile::matern32, T>(t, set_.offset, set_.degree);
      case Profile::matern52:
        return profile<Profile::matern52, T>(t, set_.offset, set_.degree);
      default:
        return profile<Profile::power, T>(t, set_.offset, set_.degree);
    }
  }

  const Set<T>& set_;
  const SetRoom<T> room_;
  Keys keys_ = {set_.ranking, 0, set_.weighted ? set_.weights : nullptr};
};

// Writes at most `limit` positions to `order`, and returns their number, or −1 to decline the set.
template <class T>
Index pivots_in_set(const Set<T>& set, SetRoom<T> room, Index limit, Index* order) {
  SetRows<T> rows(set, room);
  const Index size = rows.start();
  if (size < 0) return -1;
  Lazy<SetRows<T>> state(rows, room.heap, size);
  return take_greedily(state, Priority{}, limit, order);
}
