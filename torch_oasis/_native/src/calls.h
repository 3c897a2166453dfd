// What Python can call. Each call checks its arguments, and shares the work among threads.
#pragma once

#include <atomic>

#include "arguments.h"
#include "chunks.h"
#include "lazy_pivots.h"
#include "packing.h"
#include "pivots.h"

namespace oasis {

template <class T>
class Call {
 public:
  Call(const Width& code, const Routines<T>& routines, Index threads)
      : code_(code), routines_(routines), threads_(threads) {}

  // (matrix, panels, start): a matrix, or with start ≥ 0 a Cholesky factor's rows from there on.
  PyObject* pack(PyObject* arguments) {
    PyObject *source, *target;
    Index start;
    parse(arguments, "OOn", &source, &target, &start);
    const auto panels = buffers_.panels<T>(target, "panels", Use::write, code_, kAny);
    const auto from = read(source, "a matrix", panels.depth, panels.columns);
    require(start < 0 || start == panels.depth - panels.columns, "a factor", "of the wrong size");
    const Index threads = threads_for(kCopyWork * panels.depth * panels.columns, threads_);
    run_tasks(divide_up(panels.columns, panels.width), threads, [&](Index number, Index) {
      const Index first = number * panels.width;
      const Panels<T> panel = panels.column_span(first, panels.width);
      const Matrix<T> part = from.column_span(first, panel.columns);
      if (start < 0) return pack_panel(part, panel);
      Inverse inverse;
      pack_cholesky(part.transposed(), start + first, panel, 0, inverse);
    });
    return none();
  }

  // (measure, profile, gain, scale, x, points, weights, out). One scale may serve all features.
  PyObject* expand_directly(PyObject* arguments) {
    int measure, profile;
    double gain;
    PyObject *factors, *source, *others, *right, *target;
    parse(arguments, "iidOOOOO", &measure, &profile, &gain, &factors, &source, &others, &right,
          &target);
    const auto x = read(source, "rows", kAny, kAny);
    const auto points = read(others, "points", kAny, x.columns);
    const auto weights = read(right, "weights", points.rows, kAny);
    const auto out = buffers_.matrix<T>(target, "sums", Use::write, x.rows, weights.columns);
    require(gapless(x) && gapless(points) && gapless(weights) && gapless(out), "a matrix",
            "with gaps");
    require(0 <= profile && profile < int(Profile::power), "a profile", "that it does not know");
    const Index count = PyObject_Length(factors) == 1 ? 1 : x.columns;
    const double* const given = buffers_.vector<double>(factors, "a scale", Use::read, count);
    std::vector<T> scale(x.columns);
    for (Index k = 0; k < x.columns; k++) scale[k] = T(given[count == 1 ? 0 : k]);

    Kernel<T> kernel{};
    kernel.measure = measure == int(Measure::squares) ? Measure::squares : Measure::absolute;
    kernel.profile = Profile(profile);
    kernel.gain = T(gain);
    kernel.scale = scale.data();
    const Index down = pitch<T>(points.rows);
    std::vector<T> room(round_up(x.rows, 2) * down);
    const Matrix<T> block = {room.data(), x.rows, points.rows, down, 1};
    routines_.expand_directly(kernel, x, points, weights, out, block);
    return none();
  }

  // (kernel, points): fills the kernel's panels, and returns the size of what cancels.
  PyObject* pack_points(PyObject* arguments) {
    PyObject *formula, *source;
    parse(arguments, "OO", &formula, &source);
    const auto points = read(source, "points", kAny, kAny);
    const auto kernel = buffers_.kernel<T>(formula, Use::write, code_, points.columns);
    const Panels<T>& panels = kernel.points;
    require(points.rows == panels.columns, "points", "that do not match their panels");
    const Chunks<T> chunks(points.rows, kCopyWork * panels.depth, threads_, {moved(points)},
                           panels.width);
    std::vector<T> largest(chunks.tasks());
    chunks.run([&](auto chunk) {
      const T found = routines_.pack_points(kernel, chunk.of(points), chunk.first, chunk.room);
      largest[chunk.task] = std::max(largest[chunk.task], found);
    });
    return PyFloat_FromDouble(*std::max_element(largest.begin(), largest.end()));
  }

  // (kernel, x, out)
  PyObject* values(PyObject* arguments) {
    PyObject *formula, *source, *target;
    parse(arguments, "OOO", &formula, &source, &target);
    const auto x = read(source, "rows", kAny, kAny);
    const auto kernel = buffers_.kernel<T>(formula, Use::read, code_, x.columns);
    const auto out = written(target, "a result", x.rows, kernel.points.columns);
    Chunks<T>(x.rows, work(kernel, 0), threads_, {moved(x)}).run([&](auto chunk) {
      routines_.values(kernel, chunk.of(x), chunk.of(out), chunk.room);
    });
    return none();
  }

  // (kernel, x, weights, upper, out)
  PyObject* expand(PyObject* arguments) {
    PyObject *formula, *source, *packed, *target;
    int upper;
    parse(arguments, "OOOpO", &formula, &source, &packed, &upper, &target);
    const auto x = read(source, "rows", kAny, kAny);
    const auto kernel = buffers_.kernel<T>(formula, Use::read, code_, x.columns);
    const auto weights =
        buffers_.panels<T>(packed, "weights", Use::read, code_, kernel.points.columns);
    const auto out = written(target, "a result", x.rows, weights.columns);
    const Needs needs = {moved(x), weights.columns};
    Chunks<T>(x.rows, work(kernel, weights.columns), threads_, needs).run([&](auto chunk) {
      routines_.expand(kernel, chunk.of(x), weights, upper, chunk.of(out), chunk.room);
    });
    return none();
  }

  // (kernel, x, cholesky, factor, counted, residuals, explained, peaks, places). The factor, the
  // residuals, the peaks and the rows' places in the factor may be None.
  PyObject* extend(PyObject* arguments) {
    PyObject *formula, *source, *packed, *target, *residuals, *explained, *peaks, *list;
    Index counted;
    parse(arguments, "OOOOnOOOO", &formula, &source, &packed, &target, &counted, &residuals,
          &explained, &peaks, &list);
    const auto x = read(source, "rows", kAny, kAny);
    Extension<T> job = extension(formula, packed, Use::read, x.columns);
    const Index size = job.cholesky.depth, start = job.start;
    require(start <= counted && counted <= size, "a first column to count", "that is not new");
    const bool kept = target != Py_None;
    require(kept || start == 0, "no factor", "but only some of its columns to compute");
    const bool listed = list != Py_None;
    const auto factor =
        kept ? written(target, "a factor", listed ? kAny : x.rows, size) : Matrix<T>{};
    const Index* const places = listed ? buffers_.places(list, x.rows, factor.rows) : nullptr;
    require(gapless(factor), "a factor", "with gaps in its rows");
    const Index added = size - counted;
    Stats stats = {};
    if (residuals != Py_None) {
      stats.residuals = buffers_.vector<double>(residuals, "residuals", Use::write, x.rows);
      stats.explained = buffers_.vector<double>(explained, "sums", Use::write, added);
      if (peaks != Py_None)
        stats.peaks = buffers_.vector<double>(peaks, "peaks", Use::write, added);
    }

    job.counted = counted;
    const Needs needs = {moved(x), kWidestPanel, kept && !listed ? 0 : size};
    const Chunks<T> chunks(x.rows, work(job.kernel, (start + size) / 2), threads_, needs);
    TaskStats task_stats(stats, chunks.tasks(), added);
    chunks.run([&](auto chunk) {
      const Stats own = task_stats.of(chunk.task, chunk.first);
      const Matrix<T> spare = {chunk.room.factor, chunk.rows, size, pitch<T>(size), 1};
      if (listed) {
        routines_.extend_at(job, chunk.of(x), factor, places + chunk.first, own, chunk.room);
      } else {
        routines_.extend(job, chunk.of(x), kept ? chunk.of(factor) : spare, own, chunk.room);
      }
    });
    task_stats.add_up();
    return none();
  }

  // (kernel, cholesky, stale rows): brings all rows up to date.
  PyObject* catch_up(PyObject* arguments) {
    PyObject *formula, *packed, *stale;
    parse(arguments, "OOO", &formula, &packed, &stale);
    const auto [job, rows] = stale_rows(formula, packed, stale, Use::read);
    Search<T>(routines_, job, rows, threads_).catch_up_all();
    return none();
  }

  // (kernel, cholesky, stale rows, pool's size, rival, tolerable, order): takes a pivot for each
  // column of the kernel and the factor, which are room. Returns their number, and the floor.
  PyObject* lazy_pivots(PyObject* arguments) {
    PyObject *formula, *packed, *stale, *target;
    Index pool_size;
    Priority rival;
    double tolerable;
    parse(arguments, "OOOn(dn)dO", &formula, &packed, &stale, &pool_size, &rival.key,
          &rival.position, &tolerable, &target);
    const auto [job, rows] = stale_rows(formula, packed, stale, Use::write);
    require(0 < pool_size && pool_size <= rows.x.rows, "a pool", "of the wrong size");
    const Index limit = job.cholesky.columns;
    Index* const order = buffers_.vector<Index>(target, "an order", Use::write, limit);
    auto state = std::make_unique<LazyPivots<T>>(routines_, job, rows, threads_, pool_size, rival,
                                                 tolerable);
    const Index taken = take_greedily(*state, rival, limit, order);
    const double floor = state->floor();
    state.reset();  // which takes the GIL again
    return Py_BuildValue("nd", taken, floor);
  }

  // (left, right, alpha, lower, total): with `lower`, little is added above the diagonal.
  PyObject* multiply(PyObject* arguments) {
    PyObject *source, *packed, *target;
    double alpha;
    int lower;
    parse(arguments, "OOdpO", &source, &packed, &alpha, &lower, &target);
    const auto left = read(source, "a left side", kAny, kAny);
    const auto right = buffers_.panels<T>(packed, "a right side", Use::read, code_, left.columns);
    const auto total = written(target, "a result", left.rows, right.columns);
    const Needs needs = {std::min(left.columns, kLongestSum)};
    Chunks<T>(left.rows, double(right.depth) * round_up(right.columns, right.width), threads_,
              needs)
        .run([&](auto chunk) {
          // The longest rows of a triangle go first, so that the threads end together.
          if (lower) chunk.first = left.rows - chunk.first - chunk.rows;
          const Index columns =
              lower ? std::min(chunk.first + chunk.rows, right.columns) : right.columns;
          routines_.multiply(chunk.of(left), right, T(alpha),
                             chunk.of(total).column_span(0, columns), chunk.room);
        });
    return none();
  }

  // (left, right, alpha, total), for a left side of a few rows.
  PyObject* multiply_flat(PyObject* arguments) {
    PyObject *first, *second, *target;
    double alpha;
    parse(arguments, "OOdO", &first, &second, &alpha, &target);
    const auto left = read(first, "a left side", kAny, kAny);
    const auto right = read(second, "a right side", left.columns, kAny);
    const auto total = written(target, "a result", left.rows, right.columns);
    require(gapless(left) && gapless(right), "a side", "with gaps in its rows");
    if (left.rows == 0) return none();
    constexpr Index step = 2048 / sizeof(T);  // columns, whose sums stay in the nearest cache
    const Index threads = threads_for(kCopyWork * right.rows * right.columns, threads_);
    const Rooms<T> rooms(threads, left.rows, {0, step});
    run_tasks(divide_up(right.columns, step), threads, [&](Index number, Index thread) {
      const Index column = number * step, count = std::min(step, right.columns - column);
      routines_.multiply_flat(left, right.column_span(column, count), T(alpha),
                              total.column_span(column, count), rooms[thread]);
    });
    return none();
  }

  // (tile, right, total, flat, parts): total += tile · right, and flat · tile, each band of the
  // tile being used both ways while it is in cache. Each part of the rows adds to its own part of
  // `parts`, which are stacked.
  PyObject* multiply_both_ways(PyObject* arguments) {
    PyObject *source, *packed, *target, *second, *stacked;
    parse(arguments, "OOOOO", &source, &packed, &target, &second, &stacked);
    const auto tile = read(source, "a tile", kAny, kAny);
    const auto right = buffers_.panels<T>(packed, "a right side", Use::read, code_, tile.columns);
    const auto total = written(target, "a result", tile.rows, right.columns);
    const auto flat = read(second, "a left side", right.columns, tile.rows);
    const auto parts = written(stacked, "parts", kAny, tile.columns);
    require(gapless(tile) && gapless(flat), "a side", "with gaps in its rows");
    require(parts.rows > 0 && parts.rows % flat.rows == 0, "parts", "that are not whole");
    constexpr Index band = kCachedBand;
    const Index step = round_up(divide_up(tile.rows + 1, parts.rows / flat.rows), band);
    const Index threads = std::min(threads_, parts.rows / flat.rows);
    const Rooms<T> rooms(threads, std::max(band, flat.rows), {kLongestSum, tile.columns});
    run_tasks(divide_up(tile.rows, step), threads, [&](Index part, Index thread) {
      const Matrix<T> own = parts.row_span(part * flat.rows, flat.rows);
      for (Index i = part * step; i < std::min((part + 1) * step, tile.rows); i += band) {
        const Index count = std::min(band, tile.rows - i);
        const Matrix<T> rows = tile.row_span(i, count);
        routines_.multiply(rows, right, 1, total.row_span(i, count), rooms[thread]);
        routines_.multiply_flat(flat.column_span(i, count), rows, 1, own, rooms[thread]);
      }
    });
    return none();
  }

  // (matrix, residuals, columns, done, keys, rival, order): returns the number of new pivots.
  PyObject* pivots(PyObject* arguments) {
    PyObject *source, *diagonal, *target, *ranking, *positions;
    Index done;
    Priority rival;
    parse(arguments, "OOOnO(dn)O", &source, &diagonal, &target, &done, &ranking, &rival.key,
          &rival.position, &positions);
    const auto matrix = read(source, "a matrix", kAny, kAny);
    require(matrix.rows == matrix.columns && matrix.rows > 0, "a matrix", "that is not square");
    const auto residuals = buffers_.vector<double>(diagonal, "residuals", Use::write, matrix.rows);
    const auto columns = buffers_.matrix<double>(target, "columns", Use::write, kAny, matrix.rows);
    require(gapless(matrix) && gapless(columns), "a matrix", "with gaps in its rows");
    require(0 <= done && done <= columns.rows, "a number of columns", "that it has no room for");
    const Index limit = columns.rows - done;
    Index* const order = buffers_.vector<Index>(positions, "an order", Use::write, limit);
    MatrixPivots<T> state = {matrix, residuals, columns, done, buffers_.keys(ranking, matrix.rows)};
    Index taken = 0;
    run_tasks(1, 1, [&](Index, Index) { taken = take_greedily(state, rival, limit, order); });
    return PyLong_FromSsize_t(taken);
  }

  // (x, shift, sums): `sums` is (parts, 2 d), with each part of the rows adding to its own.
  PyObject* moments(PyObject* arguments) {
    PyObject *source, *centre, *target;
    parse(arguments, "OOO", &source, &centre, &target);
    const auto x = read(source, "rows", kAny, kAny);
    const auto shift = buffers_.vector<double>(centre, "a shift", Use::read, x.columns);
    const auto sums = buffers_.matrix<double>(target, "sums", Use::write, kAny, 2 * x.columns);
    require(gapless(x) && gapless(sums) && sums.rows > 0, "rows or sums", "with gaps");
    const Index step = std::max<Index>(divide_up(x.rows, sums.rows), 1);
    const Index threads = threads_for(kCopyWork * x.rows * x.columns, threads_);
    run_tasks(divide_up(x.rows, step), threads, [&](Index part, Index) {
      const Matrix<T> rows = x.row_span(part * step, std::min(step, x.rows - part * step));
      routines_.moments(rows, shift, {sums.row(part), 2, x.columns, x.columns, 1});
    });
    return none();
  }

  // (centres, panels, origin, scale, shrink, x, places, squares, seen, floor)
  PyObject* lower_distances(PyObject* arguments) {
    PyObject *points, *packed, *origin, *source, *list, *squares, *seen;
    Centres<T> centres;
    double floor;
    parse(arguments, "OOOddOOOOd", &points, &packed, &origin, &centres.scale, &centres.shrink,
          &source, &list, &squares, &seen, &floor);
    const auto x = read(source, "rows", kAny, kAny);
    centres.panels = buffers_.panels<T>(packed, "centres", Use::read, code_, x.columns + 1);
    centres.rows = read(points, "centres", centres.panels.columns, x.columns);
    centres.origin = buffers_.vector<T>(origin, "an origin", Use::read, x.columns);
    require(gapless(x) && gapless(centres.rows), "rows or centres", "with gaps");
    const Distances state = {buffers_.vector<double>(squares, "distances", Use::write, x.rows),
                             buffers_.vector<Index>(seen, "counts", Use::write, x.rows)};
    const Index count = PyObject_Length(list);
    if (count < 0) throw Raised{};
    const Index* const places = buffers_.places(list, count, x.rows);
    const Index threads = threads_for(kCopyWork * count * centres.panels.depth, threads_);
    const Rooms<T> rooms(threads, kLoweredRows, {centres.panels.depth});
    run_tasks(divide_up(count, kLoweredRows), threads, [&](Index number, Index thread) {
      const Index first = number * kLoweredRows;
      routines_.lower_distances(centres, x, places + first, count - first, state, floor,
                                rooms[thread]);
    });
    return none();
  }

  // (x, squares, scale, rival's square, first position that loses a tie with it, order): returns
  // how much of `order` is filled.
  PyObject* take_farthest(PyObject* arguments) {
    PyObject *source, *distances, *target;
    double scale;
    Priority rival;
    parse(arguments, "OOddnO", &source, &distances, &scale, &rival.key, &rival.position, &target);
    const auto x = read(source, "rows", kAny, kAny);
    require(gapless(x), "rows", "with gaps");
    const auto squares = buffers_.vector<double>(distances, "distances", Use::read, x.rows);
    const Index limit = PyObject_Length(target);
    if (limit < 0) throw Raised{};
    Index* const result = buffers_.vector<Index>(target, "an order", Use::write, limit);
    std::vector<Candidate> heap(x.rows);
    for (Index i = 0; i < x.rows; i++) heap[i] = {{squares[i], i}};
    std::vector<Index> order(limit);  // its own, since rows are found through it
    run_tasks(1, 1, [&](Index, Index) {
      order.resize(routines_.take_farthest(x, scale, heap.data(), rival, limit, order.data()));
    });
    std::copy(order.begin(), order.end(), result);
    return PyLong_FromSsize_t(order.size());
  }

  // (kernel, x, signs, first, total, weights, sums): row i of x goes to row (first + i) modulo its
  // height of `total`. Each task has a band of those rows, and sums of its own.
  PyObject* sketch(PyObject* arguments) {
    PyObject *formula, *source, *factors, *target, *left, *second;
    Index first;
    parse(arguments, "OOOnOOO", &formula, &source, &factors, &first, &target, &left, &second);
    const auto x = read(source, "rows", kAny, kAny);
    const auto kernel = buffers_.kernel<T>(formula, Use::read, code_, x.columns);
    const T* const signs = buffers_.vector<T>(factors, "signs", Use::read, x.rows);
    const auto total = written(target, "a sketch", kAny, kernel.points.columns);
    const auto weights = read(left, "weights", kAny, x.rows);
    const auto sums = written(second, "sums", weights.rows, total.columns);
    require(0 <= first && first < total.rows, "a first row", "outside the sketch");
    require(gapless(weights), "weights", "with gaps in their rows");

    constexpr Index band = 4 * kRowMultiple;
    const Index tasks = divide_up(total.rows, band);
    const Index threads = threads_for(work(kernel, weights.rows) * x.rows, threads_);
    const Rooms<T> rooms(threads, std::max(band, weights.rows), {moved(x), kSweep});
    const Index size = sums.rows * sums.columns;
    std::vector<T> parts(tasks * size);
    run_tasks(tasks, threads, [&](Index task, Index thread) {
      const Matrix<T> own = {parts.data() + task * size, sums.rows, sums.columns, sums.columns, 1};
      const Index height = std::min(band, total.rows - task * band);
      for (Index top = task * band - first; top < x.rows; top += total.rows) {
        const Index i = std::max<Index>(top, 0);
        const Index count = std::min(top + height, x.rows) - i;
        if (count <= 0) continue;
        routines_.sketch(kernel, x.row_span(i, count), signs + i,
                         total.row_span(task * band + i - top, count),
                         weights.column_span(i, count), own, rooms[thread]);
      }
    });
    const T* part = parts.data();
    for (Index i = 0; i < tasks * sums.rows; i++) {
      for (Index j = 0; j < sums.columns; j++) sums.at(i % sums.rows, j) += *part++;
    }
    return none();
  }

  // (x, weights, scales, kernel, ranking, order): fills each set's row of `order`, to its end with
  // −1. Returns false if it declines any set.
  PyObject* pivots_in_sets(PyObject* arguments) {
    PyObject *source, *marks, *factors, *target;
    int measure, profile, weighted;
    double gain, offset;
    Set<T> first;
    Ranking& ranking = first.ranking;
    parse(arguments, "OOO(iiddn)(ddddpd)O", &source, &marks, &factors, &measure, &profile, &gain,
          &offset, &first.degree, &ranking.scale, &ranking.linear, &ranking.root, &ranking.top,
          &weighted, &first.floor, &target);
    require(0 <= measure && measure < int(Measure::count), "a measure", "that it does not know");
    require(0 <= profile && profile < int(Profile::count), "a profile", "that it does not know");
    first.measure = Measure(measure);
    first.profile = Profile(profile);
    first.gain = gain;
    first.offset = offset;
    first.weighted = weighted;
    Index sets, step;
    std::tie(first.x, sets, step) = buffers_.matrices<T>(source, "sets");
    const Index rows = first.x.rows;
    const auto weights = buffers_.matrix<double>(marks, "weights", Use::read, sets, rows);
    const auto scales = read(factors, "scales", sets, first.x.columns);
    const auto order = buffers_.matrix<Index>(target, "an order", Use::write, sets, kAny);
    const bool whole = gapless(first.x) && gapless(weights) && gapless(scales) && gapless(order);
    require(whole, "a matrix", "with gaps in its rows");
    require(order.columns <= rows, "an order", "that is longer than a set");
    const double work = double(sets) * rows * first.x.columns * order.columns;
    const Index threads = std::min(threads_for(work, threads_), sets);
    std::deque<SetMemory<T>> memory;
    for (Index thread = 0; thread < threads; thread++) memory.emplace_back(rows, order.columns);
    std::atomic<bool> served = true;
    run_tasks(sets, threads, [&](Index number, Index thread) {
      Set<T> set = first;
      set.x.data += number * step;
      set.weights = weights.row(number);
      set.scale = scales.row(number);
      Index* const own = order.row(number);
      std::fill_n(own, order.columns, -1);
      if (routines_.pivots_in_set(set, memory[thread].room(), order.columns, own) < 0) {
        served = false;
      }
    });
    return PyBool_FromLong(served);
  }

  // (x, table, labels)
  PyObject* nearest(PyObject* arguments) {
    PyObject *source, *packed, *target;
    parse(arguments, "OOO", &source, &packed, &target);
    const auto x = read(source, "rows", kAny, kAny);
    const auto table = buffers_.panels<T>(packed, "a table", Use::read, code_, x.columns + 1);
    const auto labels = buffers_.vector<Index>(target, "labels", Use::write, x.rows);
    require(gapless(x), "rows", "with gaps");
    const Needs needs = {table.depth, table.columns};
    const double work = double(table.depth) * round_up(table.columns, table.width);
    Chunks<T>(x.rows, work, threads_, needs).run([&](auto chunk) {
      routines_.nearest(chunk.of(x), table, labels + chunk.first, chunk.room);
    });
    return none();
  }

  // (gram, scales, products, allowed or None, enough, noise, atoms, values, left, inverses)
  PyObject* pursue(PyObject* arguments) {
    PyObject *gram, *scales, *products, *allowed, *atoms, *values, *left, *inverses;
    double enough, noise;
    parse(arguments, "OOOOddOOOO", &gram, &scales, &products, &allowed, &enough, &noise, &atoms,
          &values, &left, &inverses);
    Pursuit<T> job = {};
    job.products = read(products, "products", kAny, kAny);
    const Index rows = job.products.rows, size = job.products.columns;
    job.gram = read(gram, "a Gram matrix", size, size);
    job.scales = buffers_.vector<T>(scales, "scales", Use::read, size);
    if (allowed != Py_None) job.allowed = read(allowed, "a mask", rows, size);
    job.enough = T(enough);
    job.noise = T(noise);
    job.atoms = buffers_.matrix<Index>(atoms, "atoms", Use::write, rows, kAny);
    const Index most = job.atoms.columns;
    require(0 < most && most <= size, "a sparsity", "outside the number of atoms");
    job.values = written(values, "values", rows, most);
    job.inverses = written(inverses, "inverses", rows, most * most);
    job.left = buffers_.vector<T>(left, "squared norms", Use::write, rows);
    for (const Matrix<T>& each : {job.gram, job.products, job.allowed, job.values, job.inverses}) {
      require(gapless(each), "a matrix", "with gaps in its rows");
    }

    // A row's cost varies with its support, so each is a task. Its atoms are kept in a private
    // copy, where no other thread can change them before they are used as indices.
    const Index threads = threads_for(double(rows) * size * most * most, threads_);
    const Rooms<T> rooms(threads, kPursuitRows, {size});
    const Index stride = pitch<Index>(most + kCacheLine);
    std::vector<Index> supports(threads * stride);
    run_tasks(rows, threads, [&](Index row, Index thread) {
      const Matrix<T> room = {rooms[thread].moved, kPursuitRows, size, pitch<T>(size), 1};
      routines_.pursue(job, row, room, supports.data() + thread * stride);
    });
    return none();
  }

 private:
  template <class Entry>
  static bool gapless(Matrix<Entry> matrix) {
    return matrix.across == 1 || matrix.columns <= 1 || matrix.rows == 0;
  }
  Matrix<T> read(PyObject* object, const char* name, Index rows, Index columns) {
    return buffers_.matrix<T>(object, name, Use::read, rows, columns);
  }
  Matrix<T> written(PyObject* object, const char* name, Index rows, Index columns) {
    return buffers_.matrix<T>(object, name, Use::write, rows, columns);
  }
  Extension<T> extension(PyObject* formula, PyObject* packed, Use use, Index features) {
    const auto kernel = buffers_.kernel<T>(formula, use, code_, features);
    const auto cholesky = buffers_.panels<T>(packed, "a Cholesky factor", use, code_, kAny);
    const Index start = cholesky.depth - cholesky.columns;
    const bool alike =
        cholesky.columns == kernel.points.columns && cholesky.width == kernel.points.width;
    require(alike && start >= 0, "a Cholesky factor", "that does not match the points");
    return {kernel, cholesky, start, start};
  }
  // From (x, factor, levels, bounds, residuals, explained, peaks or None, keys).
  std::pair<Extension<T>, StaleRows<T>> stale_rows(PyObject* formula, PyObject* packed,
                                                   PyObject* tuple, Use use) {
    PyObject *source, *target, *levels, *bounds, *residuals, *explained, *peaks, *keys;
    require(PyTuple_Check(tuple), "stale rows", "that are not a tuple");
    parse(tuple, "OOOOOOOO", &source, &target, &levels, &bounds, &residuals, &explained, &peaks,
          &keys);
    StaleRows<T> rows = {};
    rows.x = read(source, "rows", kAny, kAny);
    const Extension<T> job = extension(formula, packed, use, rows.x.columns);
    const Index count = rows.x.rows, added = job.cholesky.columns;
    rows.factor = written(target, "a factor", count, job.cholesky.depth);
    require(gapless(rows.x) && gapless(rows.factor), "rows or a factor", "with gaps");
    rows.levels = buffers_.vector<Index>(levels, "levels", Use::write, count);
    rows.bounds = buffers_.vector<double>(bounds, "bounds", Use::write, count);
    rows.stats.residuals = buffers_.vector<double>(residuals, "residuals", Use::write, count);
    rows.stats.explained = buffers_.vector<double>(explained, "sums", Use::write, added);
    if (peaks != Py_None)
      rows.stats.peaks = buffers_.vector<double>(peaks, "peaks", Use::write, added);
    rows.keys = buffers_.keys(keys, count);
    return {job, rows};
  }
  // The scratch space that a row needs for a kernel.
  static Index moved(Matrix<T> x) { return x.columns + kMostAppended; }
  // A row's multiply-adds, with `more` of them for each point after its kernel value.
  static double work(const Kernel<T>& kernel, Index more) {
    const Panels<T>& points = kernel.points;
    return round_up(points.columns, points.width) * (points.depth + kProfileWork + more);
  }

  const Width& code_;
  const Routines<T>& routines_;
  const Index threads_;
  Buffers buffers_;
};

}  // namespace oasis
