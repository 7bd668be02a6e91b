// The strategy for few columns of many levels, which needs no propagators. Consecutive factors are
// decomposed together, one in each lane, and then applied to the states one after another.
#pragma once

#include <algorithm>
#include <deque>
#include <functional>

#include "block.h"
#include "factor.h"
#include "pipeline.h"
#include "product.h"
#include "sensitivity.h"
#include "workers.h"

namespace cayley {

enum class Direction { kForwards, kBackwards };

// As many consecutive factors as there are lanes, or their inverses.
template <class T>
struct Bundle {
  explicit Bundle(const Operators<T>& operators) : factor(operators), weights(operators.count()) {}

  void prepare(const Product<T>& product, Index index, Direction direction) {
    const Index degree = product.poles.size();
    count = std::min<Index>(kLanes<T>, product.factors() - index * kLanes<T>);
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index at = index * kLanes<T> + lane, stage = at % degree;
      rows[lane] = lane < count ? at / degree : -1;
      ends_row[lane] = stage == degree - 1;
      poles.re[lane] = product.poles[stage].re;
      poles.im[lane] = product.poles[stage].im;
    }
    product.gather_weights(rows, weights);
    factor.set_weights(weights);
    const auto pole = Pole<T>::at(poles);
    factor.set_pole(direction == Direction::kForwards ? pole : pole.inverse());
  }

  Factor<T> factor;
  Weights<T> weights;
  Lanes<T> poles{};
  LaneRows<T> rows{};
  std::array<bool, kLanes<T>> ends_row{};
  int count = 0;  // of the lanes that are not idle
};

template <class T>
class Sequence {
 public:
  // One of the threads applies the factors, and all of them decompose.
  Sequence(const Product<T>& product, Index threads, const Workers& workers)
      : product_(product), workers_(workers), threads_(threads), length_(product.state_size()) {}

  // `outputs` is (stops, size, columns).
  void forward(const Complex<T>* initial, Complex<T>* outputs) const {
    with_block(product_.columns, [&](auto block) { run_forward(block, initial, outputs); });
  }

  // `seeds` holds the outputs' cotangents.
  void adjoint(const Complex<T>* final, const Complex<T>* seeds,
               const Cotangents<T>& result) const {
    with_block(2 * product_.columns, [&](auto block) { run_adjoint(block, final, seeds, result); });
  }

 private:
  // Few states go in narrow packs, which keeps more of them in the cache.
  template <class Use>
  void with_block(Index states, Use use) const {
    if (states <= 2) return use(Block<T, 2>(product_.size(), states));
    if constexpr (kLanes<T> > 4) {
      if (states <= 4) return use(Block<T, 4>(product_.size(), states));
    }
    use(Block<T>(product_.size(), states));
  }

  void for_bundles(Direction direction, const std::function<void(const Bundle<T>&)>& use) const {
    const Index total = divide_up(product_.factors(), kLanes<T>);
    std::deque<Bundle<T>> bundles;
    for (Index slot = 0; slot < 2 * threads_ - 1; ++slot) bundles.emplace_back(product_.operators);
    const auto prepare = [&](Index item, Index slot) {
      const Index index = direction == Direction::kForwards ? item : total - 1 - item;
      bundles[slot].prepare(product_, index, direction);
    };
    Pipeline(total, bundles.size(), prepare, [&](Index, Index slot) {
      use(bundles[slot]);
    }).run(workers_, threads_);
  }

  template <int kCount>
  Columns<T, kCount> columns_from(Block<T, kCount>& block, Index first) const {
    return {block, product_.order(), product_.columns, first, 1};
  }

  template <int kCount>
  static void apply(const Factor<T>& factor, int lane, Block<T, kCount>& block,
                    Block<T, kCount>& solved) {
    block.for_panels([&](auto width, Index offset) {
      factor.template apply<width>(OneLane<T>{lane}, block.data() + offset, solved.data() + offset);
    });
  }

  template <int kCount>
  void run_forward(Block<T, kCount>& block, const Complex<T>* initial, Complex<T>* outputs) const {
    Block<T, kCount> solved = block;
    const auto state = columns_from(block, 0);
    const auto record = [&](Index at) { state.read(outputs + at * length_); };
    state.add(initial);
    product_.stops.for_outputs_after(0, record);
    for_bundles(Direction::kForwards, [&](const Bundle<T>& bundle) {
      for (int lane = 0; lane < bundle.count; ++lane) {
        apply(bundle.factor, lane, block, solved);
        if (bundle.ends_row[lane]) product_.stops.for_outputs_after(bundle.rows[lane] + 1, record);
      }
    });
  }

  // State and costate go side by side. Their solves are moved into lanes for the gradient.
  template <int kCount>
  void run_adjoint(Block<T, kCount>& block, const Complex<T>* final, const Complex<T>* seeds,
                   const Cotangents<T>& result) const {
    std::vector<Block<T, kCount>> solved(kLanes<T>, block);
    Block<T> h(product_.size(), product_.columns * kLanes<T>), m = h;
    Sensitivity<T> sensitivity(product_.operators, result);
    const auto costate = columns_from(block, product_.columns);
    const auto seed = [&](Index at) { costate.add_cotangent(seeds + at * length_); };
    columns_from(block, 0).add(final);
    for_bundles(Direction::kBackwards, [&](const Bundle<T>& bundle) {
      for (int lane = bundle.count - 1; lane >= 0; --lane) {
        if (bundle.ends_row[lane]) product_.stops.for_outputs_after(bundle.rows[lane] + 1, seed);
        apply(bundle.factor, lane, block, solved[lane]);
      }
      move_to_lanes(solved, 0, h);
      move_to_lanes(solved, product_.columns, m);
      h.for_panels([&](auto width, Index offset) {
        sensitivity.template add_panel<width>(bundle.poles.re, h.data() + offset,
                                              m.data() + offset);
      });
      sensitivity.finish(bundle.rows, bundle.weights);
    });
    product_.stops.for_outputs_after(0, seed);
    costate.read_cotangent(result.initial);
    sensitivity.add_to_operators();
  }

  template <int kCount>
  [[gnu::noinline, gnu::flatten]] void move_to_lanes(std::vector<Block<T, kCount>>& solved,
                                                     Index first, Block<T>& lanes) const {
    for (Index c = 0; c < product_.columns; ++c) {
      std::array<const T*, kLanes<T>> from;
      for (int lane = 0; lane < kLanes<T>; ++lane) from[lane] = solved[lane].strand(first + c).re;
      const Index stride = solved[0].strand(first + c).stride;
      lanes.for_levels(c, [&, at = Index{0}](Lanes<T>& to) mutable {
        to = {from_lanes<T>([&](int lane) { return from[lane][at]; }),
              from_lanes<T>([&](int lane) { return from[lane][at + kCount]; })};
        at += stride;
      });
    }
  }

  const Product<T>& product_;
  const Workers& workers_;
  const Index threads_, length_;
};

}  // namespace cayley
