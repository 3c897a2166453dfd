// Finding the best rows while bringing few of them up to date. Keys only fall, so a stale key is an
// upper bound, and a row need catch up with the landmarks only when that bound could win.
#pragma once

#include <numeric>
#include <vector>

#include "chunks.h"

namespace oasis {

// The best `count` of the rows that it is offered, among those that beat a rival.
class Leaders {
 public:
  Leaders(Index count, Priority rival) : count_(count), cut_(rival) {}

  void offer(Priority row) {
    if (!(cut_ < row) || row.key == kSpent) return;
    rows_.push_back(row);
    if (Index(rows_.size()) > 2 * count_) trim();
  }

  // No row that is left out beats this one. It is as high as can be only after `trim`.
  Priority cut() const { return cut_; }

  void trim() {
    if (Index(rows_.size()) <= count_) return;
    const auto is_better = [](Priority a, Priority b) { return b < a; };
    std::nth_element(rows_.begin(), rows_.begin() + count_, rows_.end(), is_better);
    cut_ = rows_[count_];
    rows_.resize(count_);
  }

  const std::vector<Priority>& rows() const { return rows_; }

 private:
  Index count_;
  Priority cut_;
  std::vector<Priority> rows_;
};

// The sets that can be searched: all rows, or the leaders of an earlier search.
struct AllRows {
  Index size;
  Index operator[](Index i) const { return i; }
};
struct Pool {
  Index size;
  const Priority* rows;

  explicit Pool(const Leaders& leaders)
      : size(leaders.rows().size()), rows(leaders.rows().data()) {}
  Index operator[](Index i) const { return rows[i].position; }
};

template <class T>
class Search {
 public:
  // `job` may gain landmarks between searches, up to the depth of its Cholesky factor.
  Search(const Routines<T>& routines, const Extension<T>& job, StaleRows<T> rows, Index threads)
      : routines_(routines),
        job_(job),
        rows_(rows),
        threads_(std::clamp<Index>(rows.x.rows / kRowMultiple, 1, threads)),
        needs_{rows.x.columns + kMostAppended, kWidestPanel, job.cholesky.depth},
        height_(suitable_height<T>(rows.x.rows, work(job.cholesky.depth - job.start), needs_)),
        rooms_(threads_, height_, needs_),
        listed_(new Index[std::min(rows.x.rows, kLongestList) + kSpan]) {}

  // The best `count` rows of a set that beat `rival`. They are up to date.
  template <class Set>
  Leaders best(Set set, Index count, Priority rival) {
    // Where pivots lower few rows, the best are among those that were the best before.
    const Leaders hopeful = best_by_stale_keys(set, std::max(2 * count, kFewest), rival);
    Leaders leaders(count, rival);
    for (const Priority& row : hopeful.rows()) listed_[length_++] = row.position;
    catch_up_listed(leaders);
    if (!(leaders.cut() < hopeful.cut())) return leaders;
    // Where they lower many, every row that might beat those must catch up. Two samples go first,
    // each of which raises the cut for what follows.
    leaders = Leaders(count, leaders.cut());
    for (const Index stride : {kSampling * kSampling, kSampling, Index(1)}) {
      for (Index span = 0; span * kSpan < set.size; span += stride) {
        const bool was_sampled = stride < kSampling * kSampling && span % (stride * kSampling) == 0;
        if (!was_sampled) list_contenders(set, span * kSpan, leaders.cut());
        if (length_ >= kLongestList) catch_up_listed(leaders);
      }
      catch_up_listed(leaders);
    }
    return leaders;
  }

  // The last use of the search, which leaves the bounds as they are.
  void catch_up_all() {
    const Index step = std::min(round_up(rows_.x.rows / 32 + 1, kRowMultiple), kTallestTask);
    for (Index top = 0; top < rows_.x.rows; top += kLongestList) {
      const Index length = std::min(kLongestList, rows_.x.rows - top);
      in_tasks(length, step, [&](Index first, Index count, Stats stats, Room<T> room) {
        catch_up_span(top + first, count, stats, room);
      });
    }
  }

  void raise_floor(double floor) { rows_.keys.floor = std::max(rows_.keys.floor, floor); }
  double floor() const { return rows_.keys.floor; }
  // Scratch space, for use between searches.
  Room<T> room() const { return rooms_[0]; }

 private:
  static constexpr Index kFewest = 12;            // rows that are worth a call of the tiles
  static constexpr Index kSpan = 32;              // rows that are sampled together
  static constexpr Index kSampling = 8;           // how much larger each sample is than the last
  static constexpr Index kLongestList = 1 << 16;  // rows that catch up at once
  static constexpr Index kMostBins = 128;         // of the sort by levels
  static constexpr double kVisitWork = 2000;  // the fixed cost of a row that catches up by itself
  static constexpr Index kTallestTask = 16 * kRowMultiple;

  template <class Set>
  Leaders best_by_stale_keys(Set set, Index count, Priority rival) const {
    Leaders leaders(count, rival);
    const double* const bounds = rows_.bounds;
    double least = rival.key;
    for (Index i = 0; i < set.size; i++) {
      if (bounds[set[i]] < least) continue;
      leaders.offer({bounds[set[i]], set[i]});
      least = leaders.cut().key;
    }
    leaders.trim();
    return leaders;
  }

  // Lists the rows of one span whose stale keys beat `cut`. It does not branch on them.
  template <class Set>
  void list_contenders(Set set, Index first, Priority cut) {
    const double* const bounds = rows_.bounds;
    Index* next = &listed_[length_];
    for (Index i = first; i < std::min(first + kSpan, set.size); i++) {
      const Index position = set[i];
      *next = position;
      next += (bounds[position] > cut.key) |
              ((bounds[position] == cut.key) & (position < cut.position));
    }
    length_ = next - &listed_[0];
  }

  // Calls serve(first, count, stats, room) for each `step` of `length` rows. The tasks depend on
  // those two alone, so the number of threads changes no bit.
  template <class Serve>
  void in_tasks(Index length, Index step, Serve serve) {
    const Index tasks = divide_up(length, step);
    const Index threads = threads_for(length * work(job_.cholesky.width), threads_);
    TaskStats stats(rows_.stats, tasks, job_.cholesky.columns);
    unlocked_.run_tasks(tasks, threads, [&](Index task, Index thread) {
      serve(task * step, std::min(step, length - task * step), stats.of(task, 0), rooms_[thread]);
    });
    stats.add_up();
  }

  // Brings the listed rows up to date, offers them to the leaders, and empties the list.
  void catch_up_listed(Leaders& leaders) {
    const Index step = std::min(round_up(length_ / 32 + 1, kRowMultiple), kTallestTask);
    in_tasks(length_, step, [&](Index first, Index count, Stats stats, Room<T> room) {
      catch_up(&listed_[first], count, stats, room);
      for (Index i = first; i < first + count; i++) {
        double& bound = rows_.bounds[listed_[i]];
        if (bound != kSpent) bound = rows_.keys.of(listed_[i], stats.residuals[listed_[i]]);
      }
    });
    for (Index i = 0; i < length_; i++) leaders.offer({rows_.bounds[listed_[i]], listed_[i]});
    leaders.trim();
    length_ = 0;
  }

  void catch_up(const Index* positions, Index count, Stats stats, Room<T> room) const {
    Behind sorted[kTallestTask];
    const Index behind = sort_by_level(positions, count, sorted);
    for (Index first = 0; first < behind; first += height_) {
      const Index rows = std::min(height_, behind - first);
      routines_.catch_up(job_, rows_.x, rows_.factor, sorted + first, rows, stats, room);
    }
    for (Index i = 0; i < count; i++) rows_.levels[positions[i]] = level();
  }

  // Neighbouring rows. If little has been done for them, it is quicker to do that again where they
  // lie than to sort and copy them.
  void catch_up_span(Index top, Index count, Stats stats, Room<T> room) const {
    Index positions[kTallestTask], seen[kTallestTask];
    Index done = 0;
    for (Index i = 0; i < count; i++) {
      positions[i] = top + i;
      seen[i] = seen_by(top + i);
      done += seen[i] / job_.cholesky.width * job_.cholesky.width;
    }
    if (work(done) > count * (kVisitWork + kCopyWork * level())) {
      return catch_up(positions, count, stats, room);
    }
    for (Index i = 0; i < count; i += height_) {
      const Index rows = std::min(height_, count - i);
      const Stats own = {stats.residuals + top + i, stats.explained, stats.peaks, seen + i};
      routines_.extend(job_, rows_.x.row_span(top + i, rows), rows_.factor.row_span(top + i, rows),
                       own, room);
    }
    std::fill_n(rows_.levels + top, count, level());
  }

  // The number of all landmarks, and of the job's that a row has seen.
  Index level() const { return job_.start + job_.cholesky.columns; }
  Index seen_by(Index position) const {
    return std::clamp(rows_.levels[position], job_.start, level()) - job_.start;
  }

  // Writes the rows that are behind in the order of the first panel that they need, and returns
  // their number. Unless there are very many panels, it counts instead of comparing.
  Index sort_by_level(const Index* positions, Index count, Behind* sorted) const {
    const auto bin_of = [&](Index seen) {
      return std::uint32_t(seen) / std::uint32_t(job_.cholesky.width);
    };
    Behind rows[kTallestTask];
    Index behind = 0;
    for (Index i = 0; i < count; i++) {
      const Index seen = seen_by(positions[i]);
      rows[behind] = {positions[i], seen};
      behind += seen < job_.cholesky.columns;
    }
    if (bin_of(job_.cholesky.columns) >= kMostBins) {
      std::sort(rows, rows + behind, [](Behind a, Behind b) { return a.seen < b.seen; });
      return std::copy_n(rows, behind, sorted) - sorted;
    }
    std::uint16_t starts[kMostBins + 1] = {};
    for (Index i = 0; i < behind; i++) starts[bin_of(rows[i].seen) + 1]++;
    std::partial_sum(starts, starts + bin_of(job_.cholesky.columns) + 1, starts);
    for (Index i = 0; i < behind; i++) sorted[starts[bin_of(rows[i].seen)]++] = rows[i];
    return behind;
  }

  // About the multiply-adds of some columns, for one row.
  double work(Index columns) const {
    return double(columns) * (job_.kernel.points.depth + kProfileWork + job_.cholesky.depth / 2);
  }

  const Routines<T>& routines_;
  const Extension<T>& job_;
  StaleRows<T> rows_;
  const Index threads_;
  const Needs needs_;
  const Index height_;
  const Rooms<T> rooms_;
  const std::unique_ptr<Index[]> listed_;
  Index length_ = 0;
  Unlocked unlocked_;
};

}  // namespace oasis
