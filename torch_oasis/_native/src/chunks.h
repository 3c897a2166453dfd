// Sharing rows among threads, a chunk at a time, each thread with scratch space of its own.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

#include "jobs.h"
#include "threads.h"

namespace oasis {

constexpr double kProfileWork = 24;  // about the steps of an exponential
constexpr double kCopyWork = 16;     // a copied entry, in multiply-adds
// Starting another thread pays from about this many multiply-adds on.
constexpr double kWorkPerThread = 2e5;

inline Index threads_for(double work, Index threads) {
  return Index(std::clamp(work / kWorkPerThread, 1.0, double(threads)));
}

// The columns of scratch space that a routine needs, beside a block of one sweep.
struct Needs {
  Index moved = 0, sums = 0;
  Index factor = 0;  // for a factor that is not kept
};

// Scratch space for each thread. It is all taken beforehand, since a task must not throw.
template <class T>
class Rooms {
 public:
  Rooms(Index threads, Index rows, Needs needs) : rows_(round_up(rows, kRowMultiple)) {
    for (Index thread = 0; thread < threads; thread++) {
      rooms_.push_back(
          {allocate(needs.moved), allocate(kSweep), allocate(needs.sums), allocate(needs.factor)});
    }
  }

  Room<T> operator[](Index thread) const { return rooms_[thread]; }

 private:
  struct Free {
    void operator()(T* memory) const { std::free(memory); }
  };

  T* allocate(Index columns) {
    if (columns == 0) return nullptr;
    Index bytes;
    void* found;
    const bool too_large = __builtin_mul_overflow(rows_, pitch<T>(columns) * sizeof(T), &bytes);
    if (too_large || posix_memalign(&found, kCacheLine, bytes)) throw std::bad_alloc();
    std::unique_ptr<T, Free> memory(static_cast<T*>(found));
    return owned_.emplace_back(std::move(memory)).get();
  }

  Index rows_;
  std::vector<Room<T>> rooms_;
  std::vector<std::unique_ptr<T, Free>> owned_;
};

// Each chunk reads the whole packed side. If that stays in cache, short chunks stay there too.
template <class T>
Index suitable_height(Index rows, double work, Needs needs) {
  const double packed_bytes = work * sizeof(T);
  const Index for_cache = packed_bytes < 2e5   ? 2
                          : packed_bytes < 4e6 ? 4
                                               : kTallestChunk / kRowMultiple;
  const Index row_bytes = (needs.moved + needs.sums + needs.factor + kSweep) * sizeof(T);
  const Index for_memory = (8 << 20) / (row_bytes * kRowMultiple);
  const Index for_balance = divide_up(rows, 8 * kRowMultiple);
  return kRowMultiple * std::max<Index>(std::min({for_cache, for_memory, for_balance}), 1);
}

// The memory behind a `SetRoom`. Most of the factor is never touched, so it is not cleared.
template <class T>
class SetMemory {
 public:
  SetMemory(Index rows, Index picks)
      : pitch_(pitch<T>(picks + kCacheLine / sizeof(T))),
        factor_(new T[rows * pitch_]),
        residuals_(rows),
        inverse_lengths_(rows),
        heap_(rows),
        pivots_(picks) {}

  SetRoom<T> room() {
    const Matrix<T> factor = {factor_.get(), Index(heap_.size()), pitch_, pitch_, 1};
    return {factor, residuals_.data(), inverse_lengths_.data(), heap_.data(), pivots_.data()};
  }

 private:
  Index pitch_;
  std::unique_ptr<T[]> factor_;
  std::vector<double> residuals_;
  std::vector<T> inverse_lengths_;
  std::vector<Candidate> heap_;
  std::vector<Index> pivots_;
};

template <class T>
class Chunks {
 public:
  // `work` is a row's multiply-adds, which is also the size of the packed side that it reads.
  Chunks(Index rows, double work, Index threads, Needs needs, Index height = 0)
      : rows_(rows),
        height_(height ? height : suitable_height<T>(rows, work, needs)),
        task_rows_(height_ * chunks_in_a_task(rows, work, height_)),
        threads_(std::min(threads_for(work * rows, threads), tasks())),
        rooms_(threads_, height_, needs) {}

  // It depends on the sizes alone, so sums over tasks are the same for any number of threads.
  Index tasks() const { return divide_up(rows_, task_rows_); }

  struct Chunk {
    Index task, first, rows;
    Room<T> room;

    Matrix<T> of(Matrix<T> whole) const { return whole.row_span(first, rows); }
  };

  template <class Serve>
  void run(Serve serve) const {
    run_tasks(tasks(), threads_, [&](Index task, Index thread) {
      const Index end = std::min(rows_, (task + 1) * task_rows_);
      for (Index first = task * task_rows_; first < end; first += height_) {
        serve(Chunk{task, first, std::min(height_, end - first), rooms_[thread]});
      }
    });
  }

 private:
  // Tasks are short enough for Ctrl-C and for balance, and long enough to be worth their sums.
  static Index chunks_in_a_task(Index rows, double work, Index height) {
    const double for_time = 8e6 / (work * height), for_balance = rows / (32.0 * height);
    return Index(std::max(std::min(for_time, for_balance), 1.0));
  }

  const Index rows_, height_, task_rows_, threads_;
  const Rooms<T> rooms_;
};

// Statistics for each task. They are added up in order, whichever thread had which.
class TaskStats {
 public:
  TaskStats(Stats whole, Index tasks, Index columns)
      : whole_(whole),
        columns_(columns),
        explained_(whole.residuals ? tasks * columns : 0),
        peaks_(whole.peaks ? tasks * columns : 0) {}

  Stats of(Index task, Index first_row) {
    if (!whole_.residuals) return {};
    double* const peaks = whole_.peaks ? peaks_.data() + task * columns_ : nullptr;
    return {whole_.residuals + first_row, explained_.data() + task * columns_, peaks};
  }

  void add_up() const {
    for (std::size_t first = 0; first < explained_.size(); first += columns_) {
      for (Index j = 0; j < columns_; j++) {
        whole_.explained[j] += explained_[first + j];
        if (whole_.peaks) whole_.peaks[j] = std::max(whole_.peaks[j], peaks_[first + j]);
      }
    }
  }

 private:
  Stats whole_;
  Index columns_;
  std::vector<double> explained_, peaks_;
};

}  // namespace oasis
