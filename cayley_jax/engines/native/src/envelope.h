// An order of the basis that makes the operators' band narrow, and storage for that band.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "lanes.h"

namespace cayley {

// For each basis state, those that some operator couples it to. Symmetric.
using Graph = std::vector<std::vector<Index>>;

// Row i of the reordered matrix is stored from column first[i] to last[i]. Neither ever
// decreases with i, so elimination without pivoting fills in nothing outside.
struct Envelope {
  Envelope(const Graph& graph, std::vector<Index> basis_order)
      : size(graph.size()),
        order(std::move(basis_order)),
        position(size),
        first(size),
        last(size),
        origin(size) {
    for (Index i = 0; i < size; ++i) position[order[i]] = i;
    for (Index i = 0; i < size; ++i) {
      first[i] = last[i] = i;
      for (Index neighbour : graph[order[i]]) {
        first[i] = std::min(first[i], position[neighbour]);
        last[i] = std::max(last[i], position[neighbour]);
      }
    }
    for (Index i = size - 1; i > 0; --i) first[i - 1] = std::min(first[i - 1], first[i]);
    for (Index i = 1; i < size; ++i) last[i] = std::max(last[i], last[i - 1]);
    for (Index i = 0; i < size; ++i) {
      origin[i] = stored - first[i];
      stored += last[i] - first[i] + 1;
    }
  }

  Index size;
  std::vector<Index> order;     // the caller's index of each of ours
  std::vector<Index> position;  // our index of each of the caller's
  std::vector<Index> first, last;
  std::vector<Index> origin;  // entry (i, k) is stored at origin[i] + k
  Index stored = 0;
};

inline std::vector<Index> natural_order(const Graph& graph) {
  std::vector<Index> order(graph.size());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

// Cuthill-McKee: breadth first, the states with fewer couplings first.
inline std::vector<Index> breadth_first_order(const Graph& graph) {
  const auto by_degree = [&](Index a, Index b) {
    return std::pair(graph[a].size(), a) < std::pair(graph[b].size(), b);
  };
  std::vector<Index> roots = natural_order(graph), order;
  std::sort(roots.begin(), roots.end(), by_degree);
  std::vector<bool> seen(graph.size());
  const auto visit = [&](Index state) {
    if (!seen[state]) order.push_back(state);
    seen[state] = true;
  };
  std::size_t next = 0;
  for (Index root : roots) {
    for (visit(root); next < order.size(); ++next) {
      const Index known = order.size();
      for (Index neighbour : graph[order[next]]) visit(neighbour);
      std::sort(order.begin() + known, order.end(), by_degree);
    }
  }
  return order;
}

inline Envelope narrow_envelope(const Graph& graph) {
  Envelope given(graph, natural_order(graph)), reordered(graph, breadth_first_order(graph));
  return reordered.stored < given.stored ? reordered : given;
}

}  // namespace cayley
