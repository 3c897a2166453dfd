#include <Python.h>

#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>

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

struct Queue {
  const std::function<void(Index, Index)>& task;
  const Index tasks;
  std::atomic<Index> next{0}, joined{0};
  Clock::time_point pause{};
};

void work(void* shared) {
  Queue& queue = *static_cast<Queue*>(shared);
  const Index thread = queue.joined++;
  for (Index number; (number = queue.next++) < queue.tasks;) {
    queue.task(number, thread);
    if (Clock::now() > queue.pause) return;
  }
}

void work_together(Queue& queue, Index threads) noexcept {
  queue.joined = 0;
  queue.pause = Clock::now() + kBetweenSignalChecks;
  if (threads > 1 && openmp_parallel) return openmp_parallel(work, &queue, unsigned(threads), 0);
  std::vector<std::thread> others;
  try {
    for (Index i = 1; i < threads; i++) others.emplace_back(work, &queue);
  } catch (const std::exception&) {  // those that did start take all the tasks
  }
  work(&queue);
  for (std::thread& other : others) other.join();
}

}  // namespace

void run_tasks(Index tasks, Index threads, const std::function<void(Index, Index)>& task) {
  Queue queue{task, tasks};
  while (queue.next < tasks) {
    PyThreadState* const state = PyEval_SaveThread();
    work_together(queue, std::min(threads, tasks));
    PyEval_RestoreThread(state);
    if (PyErr_CheckSignals() < 0) throw Raised{};
  }
}

void prepare_threads() {
  openmp_parallel =
      reinterpret_cast<decltype(openmp_parallel)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  // OpenMP would wait for ever for threads that a forked child does not have.
  pthread_atfork(nullptr, nullptr, [] { openmp_parallel = nullptr; });
}

}  // namespace oasis
