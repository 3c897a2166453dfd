// Running numbered tasks on several threads, without the GIL.
#pragma once

#include <functional>

#include "jobs.h"

namespace oasis {

// Thrown once a Python exception has been set.
struct Raised {};

// Calls task(number, thread) for each number below `tasks`, with `thread` below `threads`. A task
// must not throw. Python's signal handlers run now and then, and one that raises ends the work.
void run_tasks(Index tasks, Index threads, const std::function<void(Index, Index)>& task);

// Looks for threads to borrow, and prepares for forks.
void prepare_threads();

}  // namespace oasis
