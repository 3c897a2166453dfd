// Running numbered tasks on several threads, without the GIL.
#pragma once

#include <Python.h>

#include <chrono>
#include <functional>

#include "jobs.h"

namespace oasis {

// Thrown once a Python exception has been set.
struct Raised {};

// Gives up the GIL for as long as it lives, so that many short runs of tasks need not wait for it.
class Unlocked {
 public:
  Unlocked();
  Unlocked(const Unlocked&) = delete;
  ~Unlocked();

  // Calls task(number, thread) for each number below `tasks`, with `thread` below `threads`. A task
  // must not throw. Python's signal handlers run now and then, and one that raises ends the work.
  void run_tasks(Index tasks, Index threads, const std::function<void(Index, Index)>& task);

 private:
  PyThreadState* state_;
  std::chrono::steady_clock::time_point next_check_;  // for signals
};

inline void run_tasks(Index tasks, Index threads, const std::function<void(Index, Index)>& task) {
  Unlocked().run_tasks(tasks, threads, task);
}

// Looks for threads to borrow, and prepares for forks.
void prepare_threads();

}  // namespace oasis
