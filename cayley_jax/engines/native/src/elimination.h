// All about Gaussian elimination that a pattern decides: the order, the fill and the products.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <mutex>
#include <vector>

#include "couplings.h"
#include "pattern.h"

namespace cayley {

// A symmetric pattern in the minimum-degree order, with the patterns of its L and U.
class Elimination {
 public:
  // Consecutive entries of a row of L that have the same columns as some of an earlier row.
  struct Run {
    Level own, other, length;  // the first two count from the start of their rows
  };

  // How to find L(i, k) and U(k, i).
  struct Pair {
    Index below, above;  // the entries (i, k) and (k, i) of the matrix; one past its last if zero
    Index in_upper;
    Index runs;  // that rows i and k of L share
  };

  explicit Elimination(const Pattern& pattern) : given(pattern), order(pattern.size()) {
    find_fill();
    find_pairs();
    find_runs();
  }

  Pattern given;
  std::vector<Level> order;     // the caller's number of each of our levels
  Pattern lower, upper;         // without the diagonal
  std::vector<Index> diagonal;  // these entries of the matrix, which has its rows in our order
  std::vector<Pair> pairs;      // one for each entry of `lower`
  std::vector<Run> runs;        // pair after pair
  double updates = 0;           // the multiplications in one factorisation

 private:
  void find_fill() {
    Couplings couplings(given);
    std::vector<Level> position(order.size());
    for (Level i = 0; i < given.size(); ++i) position[order[i] = couplings.eliminate()] = i;
    for (Level level : order) {
      const std::vector<Level>& later = couplings.neighbours(level);
      for (Level k : later) upper.column.push_back(position[k]);
      std::sort(upper.column.end() - later.size(), upper.column.end());
      upper.end_row();
      updates += static_cast<double>(later.size()) * later.size();
    }
    lower = transposed(upper);
  }

  Pair& pair(Index i, Index k) {
    return pairs[std::lower_bound(lower.begin(i), lower.end(i), k) - lower.begin(0)];
  }

  void find_pairs() {
    const Pattern matrix = reordered({given, std::vector<Index>(given.entries())}, order).pattern;
    pairs.assign(lower.entries(), {matrix.entries(), matrix.entries(), 0, 0});
    for (Index i = 0; i < matrix.size(); ++i) {
      for (Index e = matrix.start[i]; e < matrix.start[i + 1]; ++e) {
        const Index k = matrix.column[e];
        if (k == i) diagonal.push_back(e);
        if (k < i) pair(i, k).below = e;
        if (k > i) pair(k, i).above = e;
      }
      for (Index e = upper.start[i]; e < upper.start[i + 1]; ++e) {
        pair(upper.column[e], i).in_upper = e;
      }
    }
  }

  void find_runs() {
    std::vector<Level> place(lower.size(), -1);  // of each column in the current row
    for (Index i = 0; i < lower.size(); ++i) {
      for (Index e = lower.start[i]; e < lower.start[i + 1]; ++e) {
        pairs[e].runs = add_runs(place, lower.column[e]);
        place[lower.column[e]] = e - lower.start[i];
      }
      for (const Level* k = lower.begin(i); k != lower.end(i); ++k) place[*k] = -1;
    }
  }

  Index add_runs(const std::vector<Level>& place, Index row) {
    const Index before = runs.size();
    Level previous = -1;
    for (Level other = 0; other < lower.end(row) - lower.begin(row); ++other) {
      const Level own = place[lower.begin(row)[other]];
      if (previous >= 0 && own == previous + 1) {
        ++runs.back().length;
      } else if (own >= 0) {
        runs.push_back({own, other, 1});
      }
      previous = own;
    }
    return runs.size() - before;
  }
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
