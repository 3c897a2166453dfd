#include <Python.h>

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

struct Queue {
  const std::function<void(Index, Index)>& task;
  const Index tasks, threads;
  std::atomic<Index> next{0}, joined{0};
  Clock::time_point pause{};
};

void work(void* shared) {
  Queue& queue = *static_cast<Queue*>(shared);
  const Index thread = queue.joined++;
  if (thread >= queue.threads) return;
  for (Index number; (number = queue.next++) < queue.tasks;) {
    queue.task(number, thread);
    if (Clock::now() > queue.pause) return;
  }
}

void work_together(Queue& queue) noexcept {
  queue.joined = 0;
  queue.pause = Clock::now() + kBetweenSignalChecks;
  // The whole team, since asking for fewer makes the runtime end threads that torch must restart.
  if (queue.threads > 1 && openmp_parallel) return openmp_parallel(work, &queue, 0, 0);
  std::vector<std::thread> others;
  try {
    for (Index i = 1; i < queue.threads; i++) others.emplace_back(work, &queue);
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

void run_tasks(Index tasks, Index threads, const std::function<void(Index, Index)>& task) {
  Queue queue{task, tasks, std::min(threads, tasks)};
  while (queue.next < tasks) {
    PyThreadState* const state = PyEval_SaveThread();
    work_together(queue);
    take_gil(state);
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
