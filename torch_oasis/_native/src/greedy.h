// The greedy loop: take the best row, for as long as it beats a rival that was left out.
#pragma once

#include "jobs.h"

namespace oasis {

// Takes at most `limit` rows, writes their positions to `order`, and returns their number.
//
// `State` has two methods:
//   Priority best()           the best row that may be taken, or the default if there is none
//   void take(Index position) takes that row, which lowers the keys of the others
template <class State>
Index take_greedily(State& state, Priority rival, Index limit, Index* order) {
  Index taken = 0;
  while (taken < limit) {
    const Priority best = state.best();
    if (best.key == kSpent || !(rival < best)) break;
    state.take(best.position);
    order[taken++] = best.position;
  }
  return taken;
}

// A state that is cheap where rows are long (Minoux, 1978; for pivots, Hemmi et al.,
// arXiv:2206.05947). Keys only fall, so a stale key is an upper bound, and only the row on top of
// the heap need catch up with the picks that it has missed.
//
// `Rows` has two methods:
//   double catch_up(Candidate, Index picks) the row's key after that many picks, or kSpent
//   void take(Index position, Index pick)   makes an up-to-date row that pick
template <class Rows>
class Lazy {
 public:
  Lazy(Rows& rows, Candidate* heap, Index size) : rows_(rows), heap_(heap), size_(size) {
    std::make_heap(heap, heap + size);
  }

  Priority best() {
    while (size_ > 0 && heap_->seen < picks_) {
      const double key = rows_.catch_up(*heap_, picks_);
      replace_top(key == kSpent ? heap_[--size_] : Candidate{{key, heap_->position}, picks_});
    }
    return size_ > 0 ? Priority(*heap_) : Priority{};
  }

  void take(Index position) {
    replace_top(heap_[--size_]);
    rows_.take(position, picks_++);
  }

 private:
  // One descent, where std::pop_heap and std::push_heap would make two.
  void replace_top(Candidate row) {
    Index hole = 0;
    for (Index child = 1; child < size_; child = 2 * hole + 1) {
      child += child + 1 < size_ && heap_[child] < heap_[child + 1];
      if (!(row < heap_[child])) break;
      heap_[hole] = heap_[child];
      hole = child;
    }
    heap_[hole] = row;
  }

  Rows& rows_;
  Candidate* const heap_;
  Index size_;
  Index picks_ = 0;
};

}  // namespace oasis
