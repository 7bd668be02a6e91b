// A product of Cayley factors, cut into segments of time: one for each lane of each group.
#pragma once

#include <algorithm>
#include <vector>

#include "factor.h"
#include "lanes.h"
#include "operators.h"

namespace cayley {

// Column-major, in the envelope's order.
template <class T>
using Matrix = std::vector<Complex<T>>;

template <class T>
struct Product {
  Operators<T> operators;
  const T* weights;  // (at least rows(), operators)
  std::vector<Complex<T>> poles;
  std::vector<Index> stops;  // the number of rows that act before each output; sorted
  Index columns;
  Index groups;

  Index size() const { return operators.size(); }
  Index state_size() const { return size() * columns; }
  Index rows() const { return stops.back(); }
  Index segments() const { return groups * kLanes<T>; }
  Index segment_length() const { return (rows() + segments() - 1) / segments(); }

  bool has_inner_stops() const {
    return *std::upper_bound(stops.begin(), stops.end() - 1, 0) < rows();
  }

  // Calls visit(output) for each output that follows exactly `done` rows.
  template <class Visit>
  void for_outputs_after(Index done, Visit visit) const {
    const auto [begin, end] = std::equal_range(stops.begin(), stops.end(), done);
    for (auto stop = begin; stop != end; ++stop) visit(stop - stops.begin());
  }

  // From the caller's (size, columns) row-major layout.
  Matrix<T> import_state(const Complex<T>* from) const {
    Matrix<T> state(state_size());
    for (Index i = 0; i < size(); ++i) {
      const Complex<T>* row = from + operators.envelope.order[i] * columns;
      for (Index c = 0; c < columns; ++c) state[c * size() + i] = row[c];
    }
    return state;
  }

  void export_state(const Matrix<T>& state, Complex<T>* to) const {
    for (Index i = 0; i < size(); ++i) {
      Complex<T>* row = to + operators.envelope.order[i] * columns;
      for (Index c = 0; c < columns; ++c) row[c] = state[c * size() + i];
    }
  }
};

// The segments that one thread takes through time together, `tick` rows into each.
template <class T>
class Group {
 public:
  Group(const Product<T>& product, Index index, Index columns)
      : states(product.size() * columns),
        weights(product.operators.count()),
        product_(product),
        factor_(product.operators),
        first_segment_(index * kLanes<T>),
        length_(product.segment_length()),
        has_inner_stops_(product.has_inner_stops()) {}

  Index segment(int lane) const { return first_segment_ + lane; }
  Index row(int lane, Index tick) const { return segment(lane) * length_ + tick; }

  void advance(Index tick) {
    load(tick);
    for (Complex<T> pole : product_.poles) factor_.apply(pole, states);
  }

  // Undoes `advance`, and calls after_factor(pole, solved) for each factor.
  // The inverse of the factor with pole c is the factor with pole -conj(c).
  template <class AfterFactor>
  void retreat(Index tick, AfterFactor after_factor) {
    load(tick);
    solved_.resize(states.size());
    for (auto pole = product_.poles.rbegin(); pole != product_.poles.rend(); ++pole) {
      factor_.apply({-pole->re, pole->im}, states, solved_.data());
      after_factor(*pole, solved_);
    }
  }

  // Calls visit(lane, output) for the outputs that follow this tick, the final ones excepted.
  template <class Visit>
  void for_inner_outputs(Index tick, Visit visit) const {
    if (!has_inner_stops_) return;
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index done = row(lane, tick) + 1;
      if (done >= product_.rows()) return;
      product_.for_outputs_after(done, [&](Index output) { visit(lane, output); });
    }
  }

  Block<T> states;
  std::vector<Vector<T>> weights;

 private:
  // A lane that has run out of rows gets zero weights, whose factors are exactly the identity.
  void load(Index tick) {
    const Index count = weights.size();
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index at = row(lane, tick);
      const bool live = at < product_.rows();
      for (Index j = 0; j < count; ++j) {
        weights[j][lane] = live ? product_.weights[at * count + j] : 0;
      }
    }
    factor_.assemble(weights);
  }

  const Product<T>& product_;
  Factor<T> factor_;
  Block<T> solved_;
  const Index first_segment_, length_;
  const bool has_inner_stops_;
};

}  // namespace cayley
