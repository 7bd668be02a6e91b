// Items that any thread may prepare, but that one thread must use in their order.
#pragma once

#include <atomic>
#include <functional>
#include <thread>
#include <vector>

#include "lanes.h"
#include "workers.h"

namespace cayley {

// Item i goes through slot i % slots. The user prepares items too, rather than wait, so it
// finishes even if no helper ever starts.
class Pipeline {
 public:
  using Stage = std::function<void(Index item, Index slot)>;

  // `prepare` must not throw.
  Pipeline(Index items, Index slots, Stage prepare, Stage use)
      : items_(items), prepare_(std::move(prepare)), use_(std::move(use)), prepared_(slots) {}

  void run(const Workers& workers, Index threads) {
    workers.for_each(threads, [this](Index task) { task == 0 ? use_all() : help(); });
  }

 private:
  struct alignas(64) Counter {  // in a cache line of its own
    std::atomic<Index> value{0};
  };

  Index slot(Index item) const { return item % prepared_.size(); }

  void prepare_one_or_pause() {
    Index item = claimed_.value;
    const bool has_room = item < std::min<Index>(items_, used_.value + prepared_.size());
    if (!has_room) return std::this_thread::yield();
    if (!claimed_.value.compare_exchange_strong(item, item + 1)) return;
    prepare_(item, slot(item));
    prepared_[slot(item)].value.store(item + 1, std::memory_order_release);
  }

  void help() {
    while (claimed_.value < items_) prepare_one_or_pause();
  }

  void use_all() try {
    for (Index item = 0; item < items_; ++item) {
      while (prepared_[slot(item)].value != item + 1) prepare_one_or_pause();
      use_(item, slot(item));
      used_.value.store(item + 1, std::memory_order_release);
    }
  } catch (...) {
    claimed_.value = items_;  // sends the helpers home
    throw;
  }

  const Index items_;
  const Stage prepare_, use_;
  std::vector<Counter> prepared_;  // one more than the item that each slot holds
  Counter claimed_, used_;
};

}  // namespace cayley
