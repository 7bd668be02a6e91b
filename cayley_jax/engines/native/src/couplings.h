// An order of the basis in which Gaussian elimination fills in little: that of minimum degree.
#pragma once

#include <algorithm>
#include <iterator>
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

}  // namespace cayley
