// An order of the basis in which Gaussian elimination fills in little, and what it fills in.
#pragma once

#include <algorithm>
#include <deque>
#include <iterator>
#include <memory>
#include <mutex>
#include <set>
#include <tuple>
#include <vector>

#include "pattern.h"

namespace cayley {

// The levels that are still to be eliminated, and which of them are coupled.
class Couplings {
 public:
  explicit Couplings(const Pattern& pattern) : neighbours_(pattern.size()), ranks_(pattern.size()) {
    for (Level i = 0; i < pattern.size(); ++i) {
      std::remove_copy(pattern.begin(i), pattern.end(i), std::back_inserter(neighbours_[i]), i);
      enqueue(i);
    }
  }

  // Removes a level with the fewest neighbours, which couples those to each other.
  Level eliminate() {
    const Level level = std::get<2>(*queue_.begin());
    queue_.erase(queue_.begin());
    for (Level neighbour : neighbours_[level]) {
      queue_.erase(ranks_[neighbour]);
      inherit(neighbour, level);
      enqueue(neighbour);
    }
    return level;
  }

  // Of an eliminated level, these are the ones that it had at the end.
  const std::vector<Level>& neighbours(Level level) const { return neighbours_[level]; }

 private:
  // Of equals, the level that has waited longest goes first. So a band is eaten from both ends
  // in turn, and the processor has two chains of dependent operations to overlap.
  using Rank = std::tuple<std::size_t, Index, Level>;

  void enqueue(Level level) {
    queue_.insert(ranks_[level] = {neighbours_[level].size(), clock_++, level});
  }

  void inherit(Level heir, Level gone) {
    std::vector<Level>&own = neighbours_[heir], &left = neighbours_[gone];
    merged_.resize(own.size() + left.size());
    auto end = std::set_union(own.begin(), own.end(), left.begin(), left.end(), merged_.begin());
    end = std::remove_if(merged_.begin(), end, [&](Level i) { return i == heir || i == gone; });
    own.assign(merged_.begin(), end);
  }

  std::vector<std::vector<Level>> neighbours_;
  std::vector<Level> merged_;
  std::vector<Rank> ranks_;
  std::set<Rank> queue_;
  Index clock_ = 0;
};

inline Pattern transposed(const Pattern& pattern) {
  Pattern result{std::vector<Index>(pattern.size() + 1), std::vector<Level>(pattern.entries())};
  for (Level k : pattern.column) ++result.start[k + 1];
  std::partial_sum(result.start.begin(), result.start.end(), result.start.begin());
  std::vector<Index> next = result.start;
  for (Level i = 0; i < pattern.size(); ++i) {
    for (const Level* k = pattern.begin(i); k != pattern.end(i); ++k) result.column[next[*k]++] = i;
  }
  return result;
}

// The minimum-degree order of a symmetric pattern, and the patterns of L and U in that order.
struct Elimination {
  explicit Elimination(const Pattern& pattern) : given(pattern), order(pattern.size()) {
    Couplings couplings(pattern);
    std::vector<Level> position(order.size());
    for (Level i = 0; i < pattern.size(); ++i) position[order[i] = couplings.eliminate()] = i;
    for (Level level : order) {
      const std::vector<Level>& later = couplings.neighbours(level);
      for (Level k : later) upper.column.push_back(position[k]);
      // A backward sweep then meets the most recent result last.
      std::sort(upper.column.rbegin(), upper.column.rbegin() + later.size());
      upper.end_row();
      updates += static_cast<double>(later.size()) * later.size();
    }
    lower = transposed(upper);
  }

  Pattern given;
  std::vector<Level> order;  // the caller's number of each of our levels
  Pattern lower, upper;      // without the diagonal
  double updates = 0;        // the multiplications in one factorisation
};

// Ordering takes as long as many factors, and an optimiser asks about one pattern again and again.
inline std::shared_ptr<const Elimination> elimination_of(const Pattern& pattern) {
  constexpr std::size_t kRemembered = 8;
  static std::deque<std::shared_ptr<const Elimination>> recent;
  static std::mutex mutex;
  std::unique_lock lock(mutex);
  for (const auto& known : recent) {
    if (known->given == pattern) return known;
  }
  lock.unlock();
  const auto found = std::make_shared<const Elimination>(pattern);
  lock.lock();
  recent.push_front(found);
  if (recent.size() > kRemembered) recent.pop_back();
  return found;
}

}  // namespace cayley
