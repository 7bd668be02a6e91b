// Where a matrix may be other than zero, and where the caller keeps each of those entries.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "lanes.h"
#include "require.h"

namespace cayley {

// The number of a basis state.
using Level = std::int32_t;

// Compressed rows: those of row i are the entries from start[i] to start[i + 1].
struct Pattern {
  std::vector<Index> start{0};
  std::vector<Level> column;

  Index size() const { return start.size() - 1; }
  Index entries() const { return column.size(); }
  const Level* begin(Index row) const { return column.data() + start[row]; }
  const Level* end(Index row) const { return column.data() + start[row + 1]; }
  void end_row() { start.push_back(column.size()); }

  Index longest_row() const {
    Index longest = 0;
    for (Index i = 0; i < size(); ++i) longest = std::max(longest, start[i + 1] - start[i]);
    return longest;
  }

  bool operator==(const Pattern& other) const {
    return start == other.start && column == other.column;
  }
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

// Entry e of the pattern is number place[e] of the values that the caller gives for an operator.
struct Layout {
  Pattern pattern;
  std::vector<Index> place;

  void reserve(Index size, Index entries) {
    pattern.start.reserve(size + 1);
    pattern.column.reserve(entries);
    place.reserve(entries);
  }

  void add(Index column, Index at) {
    pattern.column.push_back(column);
    place.push_back(at);
  }
};

// The entries (i, k) of a row-major matrix for which keep(i, k) holds.
template <class Keep>
Layout dense_layout(Index size, Keep keep) {
  Layout layout;
  layout.reserve(size, 2 * size);
  for (Index i = 0; i < size; ++i) {
    for (Index k = 0; k < size; ++k) {
      if (keep(i, k)) layout.add(k, i * size + k);
    }
    layout.pattern.end_row();
  }
  return layout;
}

// The diagonal, and where any of `count` row-major matrices or its transpose is not zero.
template <class T>
Layout used_layout(const Complex<T>* matrices, Index count, Index size) {
  const Index area = size * size;
  std::vector<int> used(area);
  for (Index j = 0; j < count; ++j) {
    const Complex<T>* matrix = matrices + j * area;
    for (Index at = 0; at < area; ++at) used[at] |= (matrix[at].re != 0) | (matrix[at].im != 0);
  }
  return dense_layout(
      size, [&](Index i, Index k) { return i == k || used[i * size + k] || used[k * size + i]; });
}

inline void require_symmetric_with_diagonal(const Pattern& pattern) {
  const auto holds = [&](Index i, Index k) {
    return std::binary_search(pattern.begin(i), pattern.end(i), k);
  };
  for (Index i = 0; i < pattern.size(); ++i) {
    require(holds(i, i), "the sparse pattern must hold the whole diagonal");
    for (const Level* k = pattern.begin(i); k != pattern.end(i); ++k) {
      require(holds(*k, i), "the sparse pattern must be symmetric");
    }
  }
}

inline Layout sparse_layout(const Level* rows, const Level* columns, Index entries, Index size) {
  Layout layout;
  Index e = 0;
  for (Index i = 0; i < size; ++i) {
    for (Index last = -1; e < entries && rows[e] == i; last = columns[e++]) {
      require(last < columns[e] && columns[e] < size,
              "the columns of a sparse row must increase and lie within the matrix");
      layout.add(columns[e], e);
    }
    layout.pattern.end_row();
  }
  require(e == entries, "the sparse rows must be sorted and lie within the matrix");
  require_symmetric_with_diagonal(layout.pattern);
  return layout;
}

// The same matrix in a basis whose level i is the old level order[i].
inline Layout reordered(const Layout& given, const std::vector<Level>& order) {
  std::vector<Level> position(order.size());
  for (std::size_t i = 0; i < order.size(); ++i) position[order[i]] = i;
  Layout layout;
  layout.reserve(order.size(), given.place.size());
  for (Level row : order) {
    for (Index e = given.pattern.start[row]; e < given.pattern.start[row + 1]; ++e) {
      layout.add(position[given.pattern.column[e]], given.place[e]);
    }
    layout.pattern.end_row();
  }
  return layout;
}

}  // namespace cayley
