// What the core can be asked to do, in terms that no vector width enters.
//
// Every standard header that the vector code needs is included here, ahead of any change of
// target, so that no wide instruction gets into a function that the widths share.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "ranking.h"

namespace oasis {

using Index = std::ptrdiff_t;

constexpr Index kCacheLine = 64;
constexpr Index kRowMultiple = 24;  // the height of every register tile divides it
constexpr Index kTallestChunk = 8 * kRowMultiple;
constexpr Index kWidestPanel = 64;   // entries
constexpr Index kSweep = 256;        // columns whose sums are held at once, to stay in cache
constexpr Index kLongestSum = 1024;  // terms taken at once, likewise and to limit round-off
constexpr Index kCachedBand = 48;    // rows that stay in cache while they are used both ways

constexpr Index divide_up(Index size, Index step) { return (size + step - 1) / step; }
constexpr Index round_up(Index size, Index step) { return divide_up(size, step) * step; }

// Entries from one row of scratch space to the next. An odd number of cache lines keeps the rows
// out of each other's cache sets.
template <class T>
constexpr Index pitch(Index columns) {
  constexpr Index line = kCacheLine / sizeof(T);
  return (divide_up(columns, line) | 1) * line;
}

template <class T>
struct Matrix {
  T* data = nullptr;
  Index rows = 0, columns = 0;
  Index down = 0, across = 1;  // strides, in entries

  T* row(Index i) const { return data + i * down; }
  T& at(Index i, Index j) const { return data[i * down + j * across]; }
  Matrix row_span(Index first, Index count) const {
    return {row(first), count, columns, down, across};
  }
  Matrix column_span(Index first, Index count) const {
    return {data + first * across, rows, count, down, across};
  }
  Matrix transposed() const { return {data, columns, rows, across, down}; }
};

// The right side of a product, cut into panels of `width` columns that each lie together in
// memory. Zeros fill up the last.
template <class T>
struct Panels {
  T* data = nullptr;
  Index depth = 0, columns = 0, width = 1;
  Index step = 0, down = 0;  // entries from one panel to the next, and from one row to the next

  T* panel(Index column) const { return data + column / width * step; }
  Index sweep() const { return kSweep / width * width; }
  // `first` must begin a panel.
  Panels column_span(Index first, Index count) const {
    return {panel(first), depth, std::min(count, columns - first), width, step, down};
  }
  Panels depth_span(Index first, Index count) const {
    return {data + first * down, count, columns, width, step, down};
  }
};

// What is summed over the features of two rows. `expansion` is the squared distance as one
// product, [x, 1, |x|²] · [−2y, |y|², 1], and `squares` the same by direct differences. `maxima` is
// the 1-norm of x − y as 2 Σ max([x, −∞, −Σx/2], [y, −Σy/2, −∞]), which takes half the time of the
// direct `absolute`.
enum class Measure { dot, cosine, expansion, squares, absolute, maxima, count };
// What becomes of that sum s, with t = gain · s. The first is 2^−t, and the last
// (t + offset)^degree. Matérn's have r = √t.
enum class Profile { decay, matern12, matern32, matern52, power, count };

template <class T>
struct Kernel {
  Measure measure;
  Profile profile;
  const T *centre, *scale;  // rows are moved to (x − centre) · scale first
  T gain, offset;
  Index degree;
  Panels<T> points;
  // Null, or for an expansion the features in which some point is off the centre. The others only
  // lengthen a row, and are left out of the product.
  const Index* varying;
};

// The entries that a measure appends to each row, and the most that any does.
constexpr Index kMostAppended = 2;
constexpr Index appended(Measure measure) {
  return measure == Measure::expansion || measure == Measure::maxima ? kMostAppended : 0;
}

// One thread's scratch space, for a chunk of rows.
template <class T>
struct Room {
  T *moved, *block, *sums, *factor;
};

// New columns of the Cholesky factor, from column `start` on.
template <class T>
struct Extension {
  Kernel<T> kernel;
  Panels<T> cholesky;  // see pack_cholesky
  Index start;
  Index counted;  // the first column that the residuals have not yet had subtracted
};

// What the columns from `counted` on do to some rows. A null member is not wanted.
struct Stats {
  double* residuals;            // for each row, lowered in place
  double* explained;            // for each column, the sum of its squares
  double* peaks;                // for each column, the largest residual that it leaves
  const Index* seen = nullptr;  // for each row, how many of the columns it has already counted
};

// A row that has seen only the first few of an extension's columns.
struct Behind {
  Index position, seen;
};

constexpr double kSpent = -std::numeric_limits<double>::infinity();  // the key of no row

// A row's place in a greedy order. The greater has the larger key, and then the lower position.
struct Priority {
  double key = kSpent;
  Index position = 0;

  bool operator<(const Priority& other) const {
    return key < other.key || (key == other.key && position > other.position);
  }
};

// The keys of a set of rows, as in `Ranking.open_keys`.
struct Keys {
  Ranking ranking;
  double floor;
  const double* weights;  // or null

  bool is_open(Index i, double residual) const {
    return residual > floor && (!weights || weights[i] > 0);
  }
  // What the key rounds.
  double score(Index i, double residual) const {
    return weights ? std::min(residual, ranking.scale) * weights[i] : residual;
  }
  double of(Index i, double residual) const {
    if (!is_open(i, residual)) return kSpent;
    return weights ? ranking.key(residual, weights[i]) : ranking.key(residual);
  }
};

// Rows that each account for their own number of landmarks.
template <class T>
struct StaleRows {
  Matrix<T> x, factor;
  Index* levels;   // for each row, that number
  double* bounds;  // for each row, its key as of then, or more
  Stats stats;
  Keys keys;
};

// A row's priority as of the first `seen` picks.
struct Candidate : Priority {
  Index seen = 0;
};

// The centres of a farthest-first search. With u = (x − origin) scale for a row and v likewise for
// a centre, shrink ‖u‖² + [u, 1] · [−2v, shrink ‖v‖²] is below their squared distance, however it
// is rounded.
template <class T>
struct Centres {
  Matrix<T> rows;
  Panels<T> panels;  // the right side of that product
  const T* origin;
  double scale, shrink;
};

// For each row, its squared distance to the nearest of the first `seen` centres.
struct Distances {
  double* squares;
  Index* seen;
};
constexpr Index kLoweredRows = 10 * kRowMultiple;  // rows that are lowered together

// One set of a batch, with a kernel that compares its rows by direct sums.
template <class T>
struct Set {
  Matrix<T> x;
  const double* weights;  // at most 1, and negative for a row that is absent
  const T* scale;         // of each feature's difference
  Measure measure;
  Profile profile;
  T gain, offset;
  Index degree;
  Ranking ranking;
  bool weighted;
  double floor;  // the least residual to take, as a share of the largest diagonal entry
};

// One thread's scratch space for a set. All but the pivots have an entry for each row.
template <class T>
struct SetRoom {
  Matrix<T> factor;  // with a vector to spare at the end of each row
  double* residuals;
  T* inverse_lengths;
  Candidate* heap;
  Index* pivots;
};

// Sparse codes of some rows, from their products with the atoms. Nothing has gaps.
template <class T>
struct Pursuit {
  Matrix<T> gram;   // of the atoms at length 1
  const T* scales;  // the atoms' inverse lengths
  Matrix<T> products;
  Matrix<T> allowed;  // null, or 0 for each atom that a row must not use and 1 for the others
  T enough, noise;    // relative to a row's squared norm: where it may stop, and its round-off
  Matrix<Index> atoms;
  Matrix<T> values, inverses;  // zero at the start; each row's inverse factor is flattened
  T* left;                     // each row's squared norm, which becomes that of its residual
};
constexpr Index kPursuitRows = 2;  // of scratch space

// Each routine serves one chunk of rows on one thread.
template <class T>
struct Routines {
  T (*pack_points)(const Kernel<T>&, Matrix<T> points, Index column, Room<T>);
  void (*values)(const Kernel<T>&, Matrix<T> x, Matrix<T> out, Room<T>);
  void (*expand_directly)(const Kernel<T>&, Matrix<T> x, Matrix<T> points, Matrix<T> weights,
                          Matrix<T> out, Matrix<T> block);
  void (*expand)(const Kernel<T>&, Matrix<T> x, Panels<T> weights, bool upper, Matrix<T> out,
                 Room<T>);
  void (*extend)(const Extension<T>&, Matrix<T> x, Matrix<T> factor, Stats, Room<T>);
  void (*extend_at)(const Extension<T>&, Matrix<T> x, Matrix<T> factor, const Index* places, Stats,
                    Room<T>);
  void (*catch_up)(const Extension<T>&, Matrix<T> x, Matrix<T> factor, const Behind* rows,
                   Index count, Stats, Room<T>);
  void (*multiply)(Matrix<T> left, Panels<T> right, T alpha, Matrix<T> total, Room<T>);
  void (*multiply_flat)(Matrix<T> left, Matrix<T> right, T alpha, Matrix<T> total, Room<T>);
  void (*moments)(Matrix<T> x, const double* shift, Matrix<double> sums);
  void (*lower_distances)(const Centres<T>&, Matrix<T> x, const Index* places, Index count,
                          Distances, double floor, Room<T>);
  Index (*take_farthest)(Matrix<T> x, double scale, Candidate* heap, Priority rival, Index limit,
                         Index* order);
  void (*sketch)(const Kernel<T>&, Matrix<T> x, const T* signs, Matrix<T> total, Matrix<T> weights,
                 Matrix<T> sums, Room<T>);
  Index (*pivots_in_set)(const Set<T>&, SetRoom<T>, Index limit, Index* order);
  void (*nearest)(Matrix<T> x, Panels<T> table, Index* labels, Room<T>);
  void (*pursue)(const Pursuit<T>&, Index row, Matrix<T> room, Index* support);
};

// The code for one vector width.
struct Width {
  const char* name;
  Index vector_bytes, most_vectors;  // the widest panel is `most_vectors` vectors
  Routines<float> singles;
  Routines<double> doubles;
};

extern const Width kPlain;
#if defined(__x86_64__)
extern const Width kAvx2, kAvx512;
#endif

}  // namespace oasis
