// Each row's squared distance to its nearest centre. `_selection/farthest/distances.py` defines
// what is computed.

// ‖(x − y) scale‖² in float64, by direct differences. The order of the sum is the same at every
// vector width, so the result depends on the two rows alone.
template <class T>
double squared_distance(const T* x, const T* y, Index size, double scale) {
  constexpr Index kParts = 16;
  constexpr Index lanes = kLanes<double>;
  Vector<double> sums[kParts / lanes] = {};
  Index k = 0;
  for (; k + kParts <= size; k += kParts) {
    OASIS_UNROLL for (Index part = 0; part < kParts; part += lanes) {
      const Vector<double> difference = (widened(x + k + part) - widened(y + k + part)) * scale;
      sums[part / lanes] += unfused(difference * difference);
    }
  }
  for (Index half = kParts / lanes / 2; half > 0; half /= 2) {
    for (Index j = 0; j < half; j++) sums[j] += sums[j + half];
  }
  double sum = total<double>(sums[0]);
  for (; k < size; k++) {
    const double difference = (double(x[k]) - y[k]) * scale;
    sum += unfused(difference * difference);
  }
  return sum;
}

// The least of some entries, whose number is a multiple of the lanes.
template <class T>
OASIS_INLINE T least(const T* entries, Index size) {
  Vector<T> lowest = load(entries);
  for (Index j = kLanes<T>; j < size; j += kLanes<T>) {
    lowest = load(entries + j) < lowest ? load(entries + j) : lowest;
  }
  T result = lowest[0];
  OASIS_UNROLL for (Index j = 1; j < kLanes<T>; j++) result = std::min<T>(result, lowest[j]);
  return result;
}

// Writes [(x − origin) scale, 1], and returns the row's own term of its lower bounds.
template <class T>
double move_for_bounds(const Centres<T>& centres, const T* __restrict x, T* __restrict moved) {
  const Index features = centres.rows.columns;
  const T scale = centres.scale;
  for (Index k = 0; k < features; k++) moved[k] = (x[k] - centres.origin[k]) * scale;
  moved[features] = 1;
  return centres.shrink * row_sum<true>(moved, features) - std::numeric_limits<T>::min();
}

// Lowers `square` to the distance from `x` to the nearest of the centres from `first` on. Only
// those are measured whose lower bound, `own` plus their entry of `bounds`, leaves them a chance.
template <class T>
OASIS_INLINE double nearest_of(const Centres<T>& centres, Index first, const T* x, T* bounds,
                               Index size, double own, double square) {
  const T lowest = least(bounds, size);
  if (own + lowest >= square) return square;
  const auto measure = [&](Index j) {
    const T* const centre = centres.rows.row(first + j);
    square = std::min(square, squared_distance(x, centre, centres.rows.columns, centres.scale));
  };
  // The likeliest goes first, since it usually rules out all the others.
  Index likeliest = 0;
  while (bounds[likeliest] > lowest) likeliest++;
  measure(likeliest);
  bounds[likeliest] = std::numeric_limits<T>::infinity();
  if (own + least(bounds, size) >= square) return square;
  for (Index j = 0; j < size; j++) {
    if (own + bounds[j] < square) measure(j);
  }
  return square;
}

// Takes the rows at `places` past the centres that they have not seen, a band of centres at a time.
// A row joins at the band that holds its first unseen centre, and leaves once it is below `floor`.
// Of the `listed` places it serves the first kLoweredRows, and meanwhile fetches the next as many.
template <class T>
void lower_distances(const Centres<T>& centres, Matrix<T> x, const Index* places, Index listed,
                     Distances distances, double floor, Room<T> room) {
  const Index count = std::min(listed, kLoweredRows);
  Index fetched = count;
  const Index size = centres.rows.rows;
  const Index depth = centres.panels.depth;
  const Index width = centres.panels.width;
  // Long rows repay more frequent chances to leave.
  const Index band = (depth < 32 ? kSweep : kWidestPanel) / width * width;
  Index waiting[kLoweredRows];  // for each row, its first unseen centre
  Index start = size;
  for (Index i = 0; i < count; i++) {
    const bool settled = distances.squares[places[i]] <= 0;
    waiting[i] = settled ? size : std::clamp<Index>(distances.seen[places[i]], 0, size);
    start = std::min(start, waiting[i]);
  }

  struct Active {
    Index place, seen;
    double own;
  } active[kLoweredRows];
  Matrix<T> moved = scratch(room.moved, 0, depth);
  if (start == size) return;
  for (Index first = start / width * width; first < size; first += band) {
    const Index end = std::min(first + band, size);
    for (Index i = 0; i < count; i++) {
      if (waiting[i] < first || waiting[i] >= end) continue;
      const double own = move_for_bounds(centres, x.row(places[i]), moved.row(moved.rows));
      active[moved.rows++] = {places[i], waiting[i], own};
    }
    const Matrix<T> bounds = scratch(room.block, moved.rows, round_up(end - first, kLanes<T>));
    accumulate(moved, centres.panels.column_span(first, band), bounds, false);
    for (Index i = moved.rows - 1; i >= 0; i--) {
      if (fetched < std::min(listed, 2 * count)) {
        Upcoming::of(x).from(places[fetched++], 0).fetch(1, x.columns);
      }
      Active& row = active[i];
      T* const own_bounds = bounds.row(i);
      constexpr T never = std::numeric_limits<T>::infinity();
      std::fill(own_bounds, own_bounds + (row.seen - first), never);
      std::fill(own_bounds + (end - first), own_bounds + bounds.columns, never);
      double& square = distances.squares[row.place];
      square =
          nearest_of(centres, first, x.row(row.place), own_bounds, bounds.columns, row.own, square);
      distances.seen[row.place] = row.seen = end;
      if (square >= floor || end == size) continue;
      row = active[--moved.rows];  // the last row takes this one's place
      std::memmove(moved.row(i), moved.row(moved.rows), depth * sizeof(T));
    }
  }
}

// The rows of a pool, for `Lazy`. A key is a squared distance to the nearest centre.
template <class T>
struct PoolRows {
  Matrix<T> x;
  double scale;
  Priority rival;
  const Index* order;  // the picks so far

  double catch_up(Candidate row, Index picks) const {
    using Limits = std::numeric_limits<T>;
    const double shrink = 1 - (x.columns + 8) * double(Limits::epsilon());
    const T* const own = x.row(row.position);
    for (Index j = row.seen; j < picks && row.key > 0 && rival < row; j++) {
      const T* const centre = x.row(order[j]);
      // The same sum in the rows' own precision is much quicker, and rules out most centres.
      const T rough = pair_sum<Term::square>(own, centre, T(scale), x.columns);
      if (shrink * rough - Limits::min() >= row.key) continue;
      row.key = std::min(row.key, squared_distance(own, centre, x.columns, scale));
    }
    return rival < row ? row.key : kSpent;
  }

  void take(Index, Index) const {}
};

// Takes the farthest row of a pool as a centre, for as long as it beats `rival`. Returns how many
// positions were written to `order`.
template <class T>
Index take_farthest(Matrix<T> x, double scale, Candidate* heap, Priority rival, Index limit,
                    Index* order) {
  PoolRows<T> rows = {x, scale, rival, order};
  Lazy<PoolRows<T>> state(rows, heap, x.rows);
  return take_greedily(state, rival, limit, order);
}
