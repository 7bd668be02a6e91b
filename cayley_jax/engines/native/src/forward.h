// The states at the stops: every lane builds its segment's propagator, and a short serial
// pass takes the initial state through them.
#pragma once

#include <vector>

#include "product.h"
#include "workers.h"

namespace cayley {

// Fills this group's share of `propagators`, which is (segments, size * size).
template <class T>
void build_propagators(const Product<T>& product, Index index, Complex<T>* propagators) {
  const Index n = product.size();
  Group<T> group(product, index, n);
  for (Index i = 0; i < n; ++i) group.states[i * n + i].re += 1;
  for (Index tick = 0; tick < product.segment_length(); ++tick) group.advance(tick);
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    read_lane(group.states.data(), lane, n * n, propagators + group.segment(lane) * n * n);
  }
}

// The state at the start of each segment, and then the final one.
template <class T>
std::vector<Matrix<T>> edge_states(const Product<T>& product, const Complex<T>* propagators,
                                   const Complex<T>* initial) {
  const Index n = product.size();
  std::vector<Matrix<T>> edges(product.segments() + 1, Matrix<T>(product.state_size()));
  edges[0] = product.import_state(initial);
  for (Index s = 0; s < product.segments(); ++s) {
    const Complex<T>* propagator = propagators + s * n * n;
    for (Index c = 0; c < product.columns; ++c) {
      for (Index k = 0; k < n; ++k) {
        const Complex<T> amplitude = edges[s][c * n + k];
        for (Index i = 0; i < n; ++i) {
          add_product(edges[s + 1][c * n + i], propagator[k * n + i], amplitude);
        }
      }
    }
  }
  return edges;
}

// Runs this group's segments again, on the states themselves, to read off the inner outputs.
template <class T>
void record_inner_outputs(const Product<T>& product, Index index,
                          const std::vector<Matrix<T>>& edges, Complex<T>* outputs) {
  const Index count = product.state_size();
  Group<T> group(product, index, product.columns);
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    add_to_lane(edges[group.segment(lane)].data(), lane, count, group.states.data());
  }
  Matrix<T> state(count);
  for (Index tick = 0; tick < product.segment_length(); ++tick) {
    group.advance(tick);
    group.for_inner_outputs(tick, [&](int lane, Index output) {
      read_lane(group.states.data(), lane, count, state.data());
      product.export_state(state, outputs + output * count);
    });
  }
}

// `outputs` is (stops, size, columns). The adjoint takes `propagators` back.
template <class T>
void forward(const Product<T>& product, const Complex<T>* initial, const Workers& workers,
             Complex<T>* outputs, Complex<T>* propagators) {
  workers.for_each(product.groups, [&](Index g) { build_propagators(product, g, propagators); });
  const auto edges = edge_states(product, propagators, initial);
  const auto record = [&](Index done, const Matrix<T>& state) {
    product.for_outputs_after(done, [&](Index output) {
      product.export_state(state, outputs + output * product.state_size());
    });
  };
  record(0, edges.front());
  record(product.rows(), edges.back());
  if (!product.has_inner_stops()) return;
  workers.for_each(product.groups,
                   [&](Index g) { record_inner_outputs(product, g, edges, outputs); });
}

}  // namespace cayley
