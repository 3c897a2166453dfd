// The register tile, and the loops that lead it over a product.

enum class Term { product, square, absolute, larger };

template <Term Kind, class T>
OASIS_INLINE Vector<T> add_term(Vector<T> sum, Vector<T> left, Vector<T> right) {
  if constexpr (Kind == Term::product) return sum + left * right;
  // As a multiply-add it runs beside the maximum, which on some processors takes the adder.
  if constexpr (Kind == Term::larger) return sum + (right > left ? right : left) * T(2);
  const Vector<T> difference = right - left;
  if constexpr (Kind == Term::square) return sum + difference * difference;
  return sum + magnitude<T>(difference);
}

// The sums, a row of the panel, one entry of the left side and a difference must fit in registers.
constexpr int kMostVectors = kRegisters / 8;
constexpr int tile_height(int vectors) { return (kRegisters - 2) / vectors - 1 >= 8 ? 8 : 6; }

// Rows that will be wanted soon, and need not exist. They are short and far apart, which the
// processor's own prefetching does not follow.
struct Upcoming {
  std::uintptr_t start = 0, down = 0, across = 0;  // in bytes

  template <class T>
  static OASIS_INLINE Upcoming of(Matrix<T> matrix) {
    return {std::uintptr_t(matrix.data), matrix.down * sizeof(T), matrix.across * sizeof(T)};
  }
  OASIS_INLINE Upcoming from(Index i, Index j) const {
    return {start + i * down + j * across, down, across};
  }
  OASIS_INLINE void fetch() const { __builtin_prefetch((const void*)start, 0, 2); }
  // Every cache line of some rows, which have no gaps.
  OASIS_INLINE void fetch(Index rows, Index columns) const {
    for (Index i = 0; i < rows; i++) {
      const std::uintptr_t first = from(i, 0).start / kCacheLine * kCacheLine;
      for (auto line = first; line < from(i, columns).start; line += kCacheLine) {
        Upcoming{line}.fetch();
      }
    }
  }
};

// One step of a tile's sums.
template <Term Kind, int Rows, int Vectors, class T>
OASIS_INLINE void add_terms(Vector<T> (&sums)[Rows][Vectors], const T* const (&rows)[Rows], Index k,
                            const T* right) {
  Vector<T> columns[Vectors];
  OASIS_UNROLL for (int j = 0; j < Vectors; j++) columns[j] = load(right + j * kLanes<T>);
  OASIS_UNROLL for (int i = 0; i < Rows; i++) {
    const Vector<T> entry = splat(rows[i][k]);
    OASIS_UNROLL for (int j = 0; j < Vectors; j++) {
      sums[i][j] = add_term<Kind, T>(sums[i][j], entry, columns[j]);
    }
  }
}

// Sums terms of Rows rows of `left`, which have no gaps, and Vectors vectors of a panel's columns
// into `out`, which is scratch space with room for whole tiles. Each sum runs in the order of the
// depth, so no result depends on where its row lies or on which thread has it.
template <Term Kind, int Rows, int Vectors, class T>
OASIS_INLINE void tile(Matrix<T> left, Panels<T> panel, Matrix<T> out, bool resume,
                       Upcoming upcoming) {
  const T* rows[Rows];
  Vector<T> sums[Rows][Vectors];
  OASIS_UNROLL for (int i = 0; i < Rows; i++) {
    rows[i] = left.row(std::min<Index>(i, left.rows - 1));
    OASIS_UNROLL for (int j = 0; j < Vectors; j++) {
      sums[i][j] = resume ? load(out.row(i) + j * kLanes<T>) : Vector<T>{};
    }
  }
  constexpr Index line = kCacheLine / sizeof(T);
  Index k = 0;
  for (; k + line <= left.columns; k += line) {
    OASIS_UNROLL for (int i = 0; i < Rows; i++) upcoming.from(i, k).fetch();
    for (Index part = k; part < k + line; part += 4) {
      OASIS_UNROLL for (int step = 0; step < 4; step++) {
        add_terms<Kind>(sums, rows, part + step, panel.data + (part + step) * panel.down);
      }
    }
  }
  for (; k < left.columns; k++) add_terms<Kind>(sums, rows, k, panel.data + k * panel.down);
  OASIS_UNROLL for (int i = 0; i < Rows; i++) {
    OASIS_UNROLL for (int j = 0; j < Vectors; j++) store(out.row(i) + j * kLanes<T>, sums[i][j]);
  }
}

// All rows against one panel, with the narrowest tile that covers its columns.
template <Term Kind, int Vectors, class T>
__attribute__((noinline)) void down_panel(Matrix<T> left, Panels<T> panel, Matrix<T> out,
                                          bool resume, Upcoming upcoming) {
  if constexpr (Vectors > 1) {
    if (panel.columns <= (Vectors - 1) * kLanes<T>) {
      return down_panel<Kind, Vectors - 1>(left, panel, out, resume, upcoming);
    }
  }
  constexpr int height = tile_height(Vectors);
  static_assert(kRowMultiple % height == 0 && Vectors * kLanes<T> <= kWidestPanel);
  if (!upcoming.start) upcoming = Upcoming::of(left).from(height, 0);
  for (Index i = 0; i < left.rows; i += height) {
    tile<Kind, height, Vectors>(left.row_span(i, left.rows - i), panel, out.row_span(i, height),
                                resume, upcoming.from(i, 0));
  }
}

// out = left · right, or with `resume` out += left · right, where a Term stands for each product.
// Each tile fetches the next tile's rows, or else, for a left side that is in cache, `upcoming`.
template <Term Kind = Term::product, class T>
void accumulate(Matrix<T> left, Panels<T> right, Matrix<T> out, bool resume,
                Upcoming upcoming = {}) {
  if (left.columns == 0) return;
  const Index blocks = divide_up(left.columns, kLongestSum);
  const Index step = divide_up(left.columns, blocks);
  for (Index k = 0; k < left.columns; k += step) {
    const Index depth = std::min(step, left.columns - k);
    for (Index j = 0; j < right.columns; j += right.width) {
      const Panels<T> panel = right.column_span(j, right.width).depth_span(k, depth);
      const bool last = j + right.width >= right.columns;
      down_panel<Kind, kMostVectors>(left.column_span(k, depth), panel,
                                     out.column_span(j, panel.columns), resume || k > 0,
                                     last ? upcoming.from(0, k) : Upcoming{});
    }
  }
}

// A matrix in scratch space, whose rows begin on cache lines.
template <class T>
Matrix<T> scratch(T* room, Index rows, Index columns) {
  return {room, rows, columns, pitch<T>(columns), 1};
}

// Copies from rows that have no gaps, and touches nothing beyond the columns of `to`.
template <class T>
OASIS_INLINE void write(Matrix<T> from, Matrix<T> to) {
  const Index last = to.columns - kLanes<T>;  // the last vector may overlap the one before
  for (Index i = 0; i < to.rows; i++) {
    const T* const source = from.row(i);
    T* const target = to.row(i);
    if (to.across == 1 && last >= 0) {
      for (Index j = 0; j < last; j += kLanes<T>) store(target + j, load(source + j));
      store(target + last, load(source + last));
    } else {
      for (Index j = 0; j < to.columns; j++) target[j * to.across] = source[j];
    }
  }
}

// total += alpha · block, where the block's rows have no gaps.
template <class T>
void add_scaled(Matrix<T> block, T alpha, Matrix<T> total) {
  const Index whole = total.across == 1 ? total.columns / kLanes<T> * kLanes<T> : 0;
  for (Index i = 0; i < total.rows; i++) {
    for (Index j = 0; j < whole; j += kLanes<T>) {
      store(total.row(i) + j, load(total.row(i) + j) + alpha * load(block.row(i) + j));
    }
    for (Index j = whole; j < total.columns; j++) total.at(i, j) += alpha * block.row(i)[j];
  }
}
