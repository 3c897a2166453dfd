#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <thread>
#include <vector>

namespace oasis {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kBetweenSignalChecks = std::chrono::milliseconds(100);

// The entry point of the OpenMP runtime that torch has loaded, if it has. Its threads spin for a
// while after each tensor operation, so threads of our own would have to fight them for the cores.
// Linking a runtime instead could load a second one, which aborts the process on macOS.
void (*openmp_parallel)(void (*)(void*), void*, unsigned threads, unsigned flags) = nullptr;

// Each thread begins on a stretch of tasks of its own, and then helps with the others'. Its next
// rows are then known for prefetching, and no two threads wait for the same fresh page.
class Queue {
 public:
  Queue(const std::function<void(Index, Index)>& task, Index tasks, Index threads)
      : task_(task), stretches_(std::min(threads, tasks)) {
    for (Index i = 0; i < this->threads(); i++) {
      stretches_[i].next = tasks * i / this->threads();
      stretches_[i].end = tasks * (i + 1) / this->threads();
    }
  }

  Index threads() const { return stretches_.size(); }

  bool done() const {
    const auto is_done = [](const Stretch& each) { return each.next >= each.end; };
    return std::all_of(stretches_.begin(), stretches_.end(), is_done);
  }

  // Lets threads join, and work until it is time to look for signals.
  void open(Clock::time_point pause) {
    joined_ = 0;
    pause_ = pause;
  }

  void join() {
    const Index thread = joined_++;
    for (Index turn = 0; turn < threads() && thread < threads(); turn++) {
      Stretch& stretch = stretches_[(thread + turn) % threads()];
      for (Index number; (number = stretch.next++) < stretch.end;) {
        task_(number, thread);
        if (Clock::now() > pause_) return;
      }
    }
  }

 private:
  struct Stretch {
    std::atomic<Index> next;
    Index end;
  };

  const std::function<void(Index, Index)>& task_;
  std::vector<Stretch> stretches_;
  std::atomic<Index> joined_{0};
  Clock::time_point pause_;
};

void work(void* queue) { static_cast<Queue*>(queue)->join(); }

void work_together(Queue& queue) noexcept {
  // The whole team, since asking for fewer makes the runtime end threads that torch must restart.
  if (queue.threads() > 1 && openmp_parallel) return openmp_parallel(work, &queue, 0, 0);
  std::vector<std::thread> others;
  try {
    for (Index i = 1; i < queue.threads(); i++) others.emplace_back(work, &queue);
  } catch (const std::exception&) {  // those that did start take all the tasks
  }
  work(&queue);
  for (std::thread& other : others) other.join();
}

// Python ends a daemon thread that asks for the GIL during shutdown, by unwinding it. That would
// release buffers without the GIL, so the thread waits for the process to end instead.
void take_gil(PyThreadState* state) {
  try {
    PyEval_RestoreThread(state);
  } catch (...) {
    while (true) pause();
  }
}

}  // namespace

Unlocked::Unlocked()
    : state_(PyEval_SaveThread()), next_check_(Clock::now() + kBetweenSignalChecks) {}

Unlocked::~Unlocked() { take_gil(state_); }

void Unlocked::run_tasks(Index tasks, Index threads,
                         const std::function<void(Index, Index)>& task) {
  Queue queue(task, tasks, threads);
  while (!queue.done()) {
    queue.open(next_check_);
    work_together(queue);
    if (Clock::now() < next_check_) continue;
    take_gil(state_);
    const bool raised = PyErr_CheckSignals() < 0;
    state_ = PyEval_SaveThread();
    if (raised) throw Raised{};
    next_check_ = Clock::now() + kBetweenSignalChecks;
  }
}

void prepare_threads() {
  openmp_parallel =
      reinterpret_cast<decltype(openmp_parallel)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  // OpenMP would wait for ever for threads that a forked child does not have.
  pthread_atfork(nullptr, nullptr, [] { openmp_parallel = nullptr; });
}

}  // namespace oasis
