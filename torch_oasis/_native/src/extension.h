// New columns of F = C L⁻ᵀ for a chunk of rows, and what they do to the residuals.

// Raises each column's peak to the residuals that it leaves, given the new features' squares.
template <class T>
void raise_peaks(Matrix<T> squares, Index skipped, const double* residuals, double* peaks) {
  const Index last = squares.columns - skipped - 1;
  for (Index i = 0; i < squares.rows; i++) {
    double left = residuals[i];
    // Residuals only fall, so a row that starts below the lowest peak can raise none.
    for (Index j = 0; j <= last && left > peaks[last]; j++) {
      left -= squares.row(i)[skipped + j];
      peaks[j] = std::max(peaks[j], left);
    }
  }
}

// Zeros the first `count` entries of a row of scratch space, by whole vectors.
template <class T>
OASIS_INLINE void clear_first(T* row, Index count) {
  Vector<T> lanes;
  OASIS_UNROLL for (Index lane = 0; lane < kLanes<T>; lane++) lanes[lane] = T(lane);
  for (Index j = 0; j < count; j += kLanes<T>) {
    store(row + j, lanes < splat(T(count - j)) ? Vector<T>{} : load(row + j));
  }
}

// Accounts for one panel of new features, and leaves their squares. `place` is that of its first
// column in the stats, and is negative if some of its columns have been counted before.
template <class T>
void count_panel(Matrix<T> features, Index place, Stats stats) {
  const Index skipped = std::max<Index>(-place, 0);
  if (skipped >= features.columns) return;
  for (Index i = 0; i < features.rows && (skipped || stats.seen); i++) {
    const Index counted = stats.seen ? stats.seen[i] - place : skipped;
    if (counted > 0) clear_first(features.row(i), std::min(counted, features.columns));
  }
  T explained[kWidestPanel];
  for (Index j = 0; j < features.columns; j += kLanes<T>) {
    Vector<T> sums{};
    for (Index i = 0; i < features.rows; i++) {
      const Vector<T> values = load(features.row(i) + j), squares = values * values;
      store(features.row(i) + j, squares);
      sums += squares;
    }
    store(explained + j, sums);
  }
  for (Index j = skipped; j < features.columns; j++) stats.explained[place + j] += explained[j];
  if (stats.peaks) raise_peaks(features, skipped, stats.residuals, stats.peaks + place + skipped);
  for (Index i = 0; i < features.rows; i++) {
    Vector<T> sums{};
    for (Index j = 0; j < features.columns; j += kLanes<T>) sums += load(features.row(i) + j);
    stats.residuals[i] -= total<T>(sums);
  }
}

// to = the rows of `from` at `places`, which lie too far apart for the processor to foresee.
template <class T>
void gather(Matrix<T> from, const Index* places, Matrix<T> to) {
  constexpr Index ahead = 4;
  for (Index i = -ahead; i < to.rows; i++) {
    if (i + ahead < to.rows) Upcoming::of(from).from(places[i + ahead], 0).fetch(1, from.columns);
    if (i >= 0) write(from.row_span(places[i], 1), to.row_span(i, 1));
  }
}

// Block forward substitution, for a `block` of kernel values whose first column is the job's
// `first`. Nothing leaves the cache but each new entry of the factor, once.
template <class T>
void substitute(const Extension<T>& job, Matrix<T> block, Index first, Matrix<T> factor,
                Stats stats, Room<T> room) {
  const Panels<T> cholesky = job.cholesky.column_span(first, block.columns);
  const Index known = job.start + first;
  accumulate(factor.column_span(0, known), cholesky, block, true);
  for (Index j = 0; j < block.columns; j += cholesky.width) {
    const Panels<T> panel = cholesky.column_span(j, cholesky.width);
    const Matrix<T> rest = block.column_span(j, panel.columns);
    const Matrix<T> solved = scratch(room.sums, block.rows, panel.columns);
    accumulate(factor.column_span(known, j), panel.depth_span(known, j), rest, true);
    accumulate(rest, panel.depth_span(known + j, panel.columns), solved, false);
    write(solved, factor.column_span(known + j, panel.columns));
    if (stats.residuals) count_panel(solved, known + j - job.counted, stats);
  }
}

// All the job's columns, for rows that lie together.
template <class T>
void extend(const Extension<T>& job, Matrix<T> x, Matrix<T> factor, Stats stats, Room<T> room) {
  const Matrix<T> moved = move_rows(job.kernel, x, room.moved);
  // The products fetch the columns that they read, but not those that are about to be written.
  const Index near = std::max<Index>(job.start - kCacheLine / sizeof(T), 0);
  const Index wanted = std::min(factor.columns - near, 2 * kWidestPanel);
  Upcoming::of(factor).from(x.rows, near).fetch(x.rows, wanted);
  for (Index first = 0; first < job.cholesky.columns; first += job.cholesky.sweep()) {
    const Matrix<T> block = kernel_block(job.kernel, x, moved, first, room.block);
    substitute(job, block, first, factor, stats, room);
  }
}

// The same for the rows of `factor` at `places`, by way of scratch space.
template <class T>
void extend_at(const Extension<T>& job, Matrix<T> x, Matrix<T> factor, const Index* places,
               Stats stats, Room<T> room) {
  const Matrix<T> own = scratch(room.factor, x.rows, factor.columns);
  gather(factor, places, own.column_span(0, job.start));
  extend(job, x, own, stats, room);
  const Index added = job.cholesky.columns;
  for (Index i = 0; i < x.rows; i++) {
    write(own.row_span(i, 1).column_span(job.start, added),
          factor.row_span(places[i], 1).column_span(job.start, added));
  }
}

// The same for rows that have each seen some of the job's columns, and come in that order. A row
// joins in at the panel that holds its first missing column. `stats` has all rows' residuals.
template <class T>
void catch_up(const Extension<T>& job, Matrix<T> x, Matrix<T> factor, const Behind* rows,
              Index count, Stats stats, Room<T> room) {
  const Index added = job.cholesky.columns, width = job.cholesky.width;
  const Matrix<T> moved =
      scratch(room.moved, count, x.columns + kMostAppended).column_span(0, job.kernel.points.depth);
  const Matrix<T> own = scratch(room.factor, count, job.start + added);
  Index joins[kTallestChunk], seen[kTallestChunk];
  double residuals[kTallestChunk];
  constexpr Index ahead = 4;
  for (Index i = -ahead; i < count; i++) {
    if (i + ahead < count) {
      const Behind next = rows[i + ahead];
      Upcoming::of(x).from(next.position, 0).fetch(1, x.columns);
      Upcoming::of(factor)
          .from(next.position, 0)
          .fetch(1, job.start + std::min(added, next.seen + kWidestPanel));
    }
    if (i < 0) continue;
    const Index position = rows[i].position;
    seen[i] = rows[i].seen;
    joins[i] = std::uint32_t(seen[i]) / std::uint32_t(width) * width;
    residuals[i] = stats.residuals[position];
    move_for_measure(job.kernel, x, position, moved.row(i));
    write(factor.row_span(position, 1), own.row_span(i, 1).column_span(0, job.start + joins[i]));
  }

  Kernel<T> kernel = job.kernel;
  for (Index first = rows->seen / width * width, joined = 0; first < added;
       first = kernel.points.columns) {
    while (joined < count && joins[joined] <= first) joined++;
    kernel.points.columns =
        std::min(joined < count ? joins[joined] : added, first + job.cholesky.sweep());
    const Matrix<T> block = kernel_block(kernel, {}, moved.row_span(0, joined), first, room.block);
    substitute(job, block, first, own.row_span(0, joined),
               {residuals, stats.explained, stats.peaks, seen}, room);
  }

  for (Index i = 0; i < count; i++) {
    const Index known = job.start + joins[i];
    write(own.row_span(i, 1).column_span(known, added - joins[i]),
          factor.row_span(rows[i].position, 1).column_span(known, added - joins[i]));
    stats.residuals[rows[i].position] = residuals[i];
  }
}
