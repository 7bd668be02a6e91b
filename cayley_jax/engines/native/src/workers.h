// A parallel loop on XLA's thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

#include "lanes.h"
#include "xla/ffi/api/ffi.h"

namespace cayley {

class Workers {
 public:
  Workers() = default;  // the calling thread alone
  explicit Workers(xla::ffi::ThreadPool& pool) : pool_(&pool), threads_(pool.num_threads()) {}

  Index threads() const { return threads_; }

  // Calls task(0), ..., task(count - 1). The caller works too, and waits only for tasks that
  // have begun, so a pool that is busy, even with the caller itself, cannot deadlock.
  void for_each(Index count, std::function<void(Index)> task) const {
    if (std::min(count, threads_) <= 1) {
      for (Index i = 0; i < count; ++i) task(i);
      return;
    }
    const auto loop = std::make_shared<Loop>(count, std::move(task));
    for (Index helper = 1; helper < std::min(count, threads_); ++helper) {
      pool_->Schedule([loop] { loop->work(); });
    }
    loop->work();
    loop->wait();
  }

 private:
  class Loop {
   public:
    Loop(Index count, std::function<void(Index)> task) : count_(count), task_(std::move(task)) {}

    void work() {
      for (Index i = next_++; i < count_; i = next_++) {
        std::exception_ptr failure;
        try {
          task_(i);
        } catch (...) {
          failure = std::current_exception();
        }
        const std::lock_guard lock(mutex_);
        if (failure) failure_ = failure;
        if (++done_ == count_) finished_.notify_one();
      }
    }

    // The others finish at about the same time, sooner than a sleeping thread is woken.
    void wait() {
      const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(500);
      while (done_ < count_ && std::chrono::steady_clock::now() < deadline) {
        std::this_thread::yield();
      }
      std::unique_lock lock(mutex_);
      finished_.wait(lock, [this] { return done_ == count_; });
      if (failure_) std::rethrow_exception(failure_);
    }

   private:
    const Index count_;
    const std::function<void(Index)> task_;
    std::atomic<Index> next_{0}, done_{0};
    std::exception_ptr failure_;
    std::mutex mutex_;
    std::condition_variable finished_;
  };

  xla::ffi::ThreadPool* pool_ = nullptr;
  Index threads_ = 1;
};

}  // namespace cayley
