// The strategy for many columns or few levels. Time is cut into segments, and every lane of every
// thread builds the propagator of one. A short serial pass then finds state and costate at the
// segments' edges, from which every lane takes both back through its own segment.
#pragma once

#include <algorithm>
#include <vector>

#include "group.h"
#include "product.h"
#include "rotations.h"
#include "sensitivity.h"
#include "torque.h"
#include "workers.h"

namespace cayley {

template <class T>
class Segments {
 public:
  Segments(const Product<T>& product, Index groups, const Workers& workers)
      : product_(product),
        workers_(workers),
        groups_(groups),
        segments_(groups * kLanes<T>),
        size_(product.size()),
        length_(product.state_size()),
        are_rotations_(Rotations<T>::fit(product.operators)) {}

  // `outputs` is (stops, size, columns), and `propagators` is (segments, size, size).
  void forward(const Complex<T>* initial, Complex<T>* outputs, Complex<T>* propagators) const {
    workers_.for_each(groups_, [&](Index g) { build_propagators(g, propagators); });
    const Edges states = edge_states(initial, product_.columns, propagators);
    record(0, states.front(), outputs);
    record(product_.rows(), states.back(), outputs);
    if (!product_.stops.any_inner()) return;
    workers_.for_each(groups_, [&](Index g) { record_inner_outputs(g, states, outputs); });
  }

  // `seeds` holds the outputs' cotangents.
  void adjoint(const Complex<T>* initial, const Complex<T>* propagators, const Complex<T>* seeds,
               const Cotangents<T>& result) const {
    Edges cotangents = edge_cotangents(propagators, seeds);
    const bool torque_suffices = result.operators == nullptr && !product_.stops.any_inner();
    if (torque_suffices && are_rotations_) {
      const Edges states = edge_states(initial, product_.columns, propagators);
      workers_.for_each(groups_, [&](Index g) {
        Rotations<T>(product_, g, groups_).find_gradient(states, cotangents, result.weights);
      });
    } else if (torque_suffices && 4 * product_.columns > 3 * size_) {
      sweep_torque(initial, cotangents.front(), propagators, result);
    } else {
      sweep_pairs(edge_states(initial, product_.columns, propagators), cotangents, seeds, result);
    }
    if (product_.rows() > 0) add_seeds_after(0, seeds, cotangents.front());
    std::copy(cotangents.front().begin(), cotangents.front().end(), result.initial);
  }

 private:
  using Matrix = std::vector<Complex<T>>;  // (size, columns), as the caller has it
  using Edges = std::vector<Matrix>;       // at the start of each segment, and at the very end

  void build_propagators(Index index, Complex<T>* propagators) const {
    if (are_rotations_)
      return Rotations<T>(product_, index, groups_).build_propagators(propagators);
    Group<T> group(product_, index, groups_, size_);
    Matrix identity(size_ * size_);
    for (Index i = 0; i < size_; ++i) identity[i * size_ + i].re = 1;
    for (int lane = 0; lane < kLanes<T>; ++lane) group.state(lane).add(identity.data());
    for (Index tick = 0; tick < group.ticks(); ++tick) group.advance(tick);
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      group.state(lane).read(propagators + group.segment(lane) * size_ * size_);
    }
  }

  // sum += P matrix, where P[i, k] is at i * down + k * across.
  void add_image(const Complex<T>* propagator, Index down, Index across, const Matrix& matrix,
                 Matrix& sum) const {
    const Index columns = matrix.size() / size_;
    for (Index k = 0; k < size_; ++k) {
      for (Index i = 0; i < size_; ++i) {
        const Complex<T> entry = propagator[i * down + k * across];
        const Complex<T>* __restrict from = &matrix[k * columns];
        Complex<T>* __restrict to = &sum[i * columns];
        for (Index c = 0; c < columns; ++c) add_product(to[c], entry, from[c]);
      }
    }
  }

  Edges edge_states(const Complex<T>* initial, Index columns, const Complex<T>* propagators) const {
    Edges states(segments_ + 1, Matrix(size_ * columns));
    std::copy_n(initial, size_ * columns, states[0].begin());
    for (Index s = 0; s < segments_; ++s) {
      add_image(propagators + s * size_ * size_, size_, 1, states[s], states[s + 1]);
    }
    return states;
  }

  void record(Index done, const Matrix& state, Complex<T>* outputs) const {
    product_.stops.for_outputs_after(
        done, [&](Index at) { std::copy(state.begin(), state.end(), outputs + at * length_); });
  }

  // Runs a group's segments again, on the states themselves.
  void record_inner_outputs(Index index, const Edges& states, Complex<T>* outputs) const {
    Group<T> group(product_, index, groups_, product_.columns);
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      group.state(lane).add(states[group.segment(lane)].data());
    }
    for (Index tick = 0; tick < group.ticks(); ++tick) {
      group.advance(tick);
      group.for_inner_outputs(
          tick, [&](int lane, Index at) { group.state(lane).read(outputs + at * length_); });
    }
  }

  void add_seeds_after(Index done, const Complex<T>* seeds, Matrix& cotangent) const {
    product_.stops.for_outputs_after(done, [&](Index at) {
      for (Index i = 0; i < length_; ++i) cotangent[i] = cotangent[i] + seeds[at * length_ + i];
    });
  }

  // What the outputs inside each segment add to the cotangent at its start.
  void collect_inner_seeds(Index index, const Complex<T>* seeds, Edges& cotangents) const {
    Group<T> group(product_, index, groups_, product_.columns);
    for (Index tick = group.ticks() - 1; tick >= 0; --tick) {
      group.for_inner_outputs(
          tick, [&](int lane, Index at) { group.state(lane).add_cotangent(seeds + at * length_); });
      group.pull_back(tick);
    }
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      group.state(lane).read_cotangent(cotangents[group.segment(lane)].data());
    }
  }

  Edges edge_cotangents(const Complex<T>* propagators, const Complex<T>* seeds) const {
    Edges cotangents(segments_ + 1, Matrix(length_));
    if (product_.stops.any_inner()) {
      workers_.for_each(groups_, [&](Index g) { collect_inner_seeds(g, seeds, cotangents); });
    }
    add_seeds_after(product_.rows(), seeds, cotangents.back());
    for (Index s = segments_ - 1; s >= 0; --s) {
      add_image(propagators + s * size_ * size_, 1, size_, cotangents[s + 1], cotangents[s]);
    }
    return cotangents;
  }

  void sweep_pairs(const Edges& states, const Edges& cotangents, const Complex<T>* seeds,
                   const Cotangents<T>& result) const {
    std::vector<Sensitivity<T>> sensitivities(groups_, {product_.operators, result});
    workers_.for_each(groups_, [&](Index index) {
      Group<T> group(product_, index, groups_, product_.columns);
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        group.state(lane).add(states[group.segment(lane) + 1].data());
        group.costate(lane).add_cotangent(cotangents[group.segment(lane) + 1].data());
      }
      for (Index tick = group.ticks() - 1; tick >= 0; --tick) {
        group.for_inner_outputs(tick, [&](int lane, Index at) {
          group.costate(lane).add_cotangent(seeds + at * length_);
        });
        group.retreat(tick, sensitivities[index]);
      }
    });
    for (const auto& sensitivity : sensitivities) sensitivity.add_to_operators();
  }

  // From state and cotangent at the start.
  void sweep_torque(const Complex<T>* state, const Matrix& cotangent, const Complex<T>* propagators,
                    const Cotangents<T>& result) const {
    const Torque<T> torque(state, cotangent.data(), size_, product_.columns);
    const Edges axes = edge_states(torque.axes.data(), size_, propagators);
    workers_.for_each(groups_, [&](Index index) {
      Group<T> group(product_, index, groups_, size_);
      Sensitivity<T> sensitivity(product_.operators, result);
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        group.state(lane).add(axes[group.segment(lane) + 1].data());
      }
      for (Index tick = group.ticks() - 1; tick >= 0; --tick) {
        group.retreat(tick, sensitivity, torque.strengths);
      }
    });
  }

  const Product<T>& product_;
  const Workers& workers_;
  const Index groups_, segments_, size_, length_;
  const bool are_rotations_;
};

}  // namespace cayley
