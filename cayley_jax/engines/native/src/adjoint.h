// The exact gradient of the product, with no stored states: a serial pass finds state and
// costate at the segments' edges, and every lane takes both back through its own segment.
// A costate is the complex conjugate of JAX's cotangent.
#pragma once

#include <vector>

#include "forward.h"
#include "product.h"
#include "sensitivity.h"
#include "workers.h"

namespace cayley {

// Where the results go. The first two are zero on entry; `operators` is null if not wanted.
template <class T>
struct Cotangents {
  Complex<T>* operators;
  T* weights;
  Complex<T>* initial;
};

template <class T>
class Adjoint {
 public:
  // `seeds` holds the outputs' cotangents, (stops, size, columns).
  Adjoint(const Product<T>& product, const Complex<T>* initial, const Complex<T>* propagators,
          const Complex<T>* seeds)
      : product_(product),
        propagators_(propagators),
        seeds_(seeds),
        count_(product.state_size()),
        states_(edge_states(product, propagators, initial)),
        costates_(states_.size(), Matrix<T>(count_)) {}

  void run(const Workers& workers, const Cotangents<T>& result) {
    if (product_.has_inner_stops()) {
      workers.for_each(product_.groups, [&](Index g) { collect_inner_seeds(g); });
    }
    add_seeds_after(product_.rows(), costates_.back());
    for (Index s = product_.segments() - 1; s >= 0; --s) pull_costate_through(s);

    std::vector<Sensitivity<T>> sensitivities(
        product_.groups, Sensitivity<T>(product_.operators, result.operators != nullptr));
    workers.for_each(product_.groups, [&](Index g) { sweep(g, sensitivities[g], result.weights); });
    for (const auto& sensitivity : sensitivities) sensitivity.add_to_operators(result.operators);

    if (product_.rows() > 0) add_seeds_after(0, costates_.front());
    product_.export_state(conjugated(costates_.front()), result.initial);
  }

 private:
  static Matrix<T> conjugated(Matrix<T> matrix) {
    for (Complex<T>& value : matrix) value = conj(value);
    return matrix;
  }

  Matrix<T> seed(Index output) const {
    return conjugated(product_.import_state(seeds_ + output * count_));
  }

  void add_seeds_after(Index done, Matrix<T>& costate) const {
    product_.for_outputs_after(done, [&](Index output) {
      const Matrix<T> term = seed(output);
      for (Index i = 0; i < count_; ++i) costate[i] = costate[i] + term[i];
    });
  }

  void add_inner_seeds(const Group<T>& group, Index tick, Lanes<T>* costate) const {
    group.for_inner_outputs(tick, [&](int lane, Index output) {
      add_to_lane(seed(output).data(), lane, count_, costate);
    });
  }

  // What the outputs inside each segment add to the costate at its start.
  void collect_inner_seeds(Index index) {
    Group<T> group(product_, index, product_.columns);
    for (Index tick = product_.segment_length() - 1; tick >= 0; --tick) {
      add_inner_seeds(group, tick, group.states.data());
      group.retreat(tick, [](Complex<T>, const Block<T>&) {});
    }
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      read_lane(group.states.data(), lane, count_, costates_[group.segment(lane)].data());
    }
  }

  // costate[s] += propagator[s]^H costate[s + 1].
  void pull_costate_through(Index s) {
    const Index n = product_.size();
    const Complex<T>* propagator = propagators_ + s * n * n;
    for (Index at = 0; at < count_; at += n) {
      for (Index k = 0; k < n; ++k) {
        Complex<T> sum = costates_[s][at + k];
        for (Index i = 0; i < n; ++i) {
          add_product(sum, conj(propagator[k * n + i]), costates_[s + 1][at + i]);
        }
        costates_[s][at + k] = sum;
      }
    }
  }

  // State and costate side by side share one factorisation.
  void sweep(Index index, Sensitivity<T>& sensitivity, T* weight_cotangents) const {
    Group<T> group(product_, index, 2 * product_.columns);
    Lanes<T>*state = group.states.data(), *costate = state + count_;
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      add_to_lane(states_[group.segment(lane) + 1].data(), lane, count_, state);
      add_to_lane(costates_[group.segment(lane) + 1].data(), lane, count_, costate);
    }
    const Index operators = product_.operators.count();
    for (Index tick = product_.segment_length() - 1; tick >= 0; --tick) {
      add_inner_seeds(group, tick, costate);
      group.retreat(tick, [&](Complex<T> pole, const Block<T>& solved) {
        sensitivity.add_factor(pole, solved);
      });
      for (Index j = 0; j < operators; ++j) {
        const Vector<T> cotangent = sensitivity.of_weight(j);
        for (int lane = 0; lane < kLanes<T>; ++lane) {
          const Index row = group.row(lane, tick);
          if (row < product_.rows()) weight_cotangents[row * operators + j] = cotangent[lane];
        }
      }
      sensitivity.finish_row(group.weights);
    }
  }

  const Product<T>& product_;
  const Complex<T>*propagators_, *seeds_;
  const Index count_;
  const std::vector<Matrix<T>> states_;
  std::vector<Matrix<T>> costates_;
};

}  // namespace cayley
