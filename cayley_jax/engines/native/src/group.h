// The segments of time that one thread takes forwards or backwards together, one in each lane.
#pragma once

#include <vector>

#include "block.h"
#include "factor.h"
#include "product.h"
#include "sensitivity.h"

namespace cayley {

template <class T>
class Group {
 public:
  // Number `index` of `groups`, with states of so many columns.
  Group(const Product<T>& product, Index index, Index groups, Index columns)
      : product_(product),
        first_segment_(index * kLanes<T>),
        length_(product.segment_length(groups)),
        columns_(columns),
        weights_(product.operators.count()),
        factor_(product.operators),
        states_(product.size(), columns * kLanes<T>),
        costates_(states_),
        h_(states_.spare_panel()),
        m_(h_) {
    for (Complex<T> c : product.poles) poles_.push_back(Pole<T>::at(broadcast<Vector<T>>(c)));
  }

  Index segment(int lane) const { return first_segment_ + lane; }
  Index ticks() const { return length_; }
  Columns<T, kLanes<T>> state(int lane) { return in_lane(states_, lane); }
  Columns<T, kLanes<T>> costate(int lane) { return in_lane(costates_, lane); }

  // Applies row `tick` of each segment to the states.
  void advance(Index tick) {
    load(tick);
    for (const Pole<T>& pole : poles_) apply(pole);
  }

  // Takes the states back through that row.
  void pull_back(Index tick) {
    load(tick);
    for (auto pole = poles_.rbegin(); pole != poles_.rend(); ++pole) apply(pole->inverse());
  }

  // Takes states and costates back through it, and finds its share of the gradient.
  void retreat(Index tick, Sensitivity<T>& sensitivity) {
    undo_row(tick, sensitivity, [&](auto width, Index offset) {
      factor_.template apply<width>(EveryLane{}, costates_.data() + offset, m_.data());
    });
  }

  // Likewise, if column c of the costate is -i strengths[c] times that of the state.
  void retreat(Index tick, Sensitivity<T>& sensitivity, const std::vector<T>& strengths) {
    const Index size = product_.size();
    undo_row(tick, sensitivity, [&](auto width, Index offset) {
      for (int c = 0; c < width; ++c) {
        const T strength = strengths[offset / size + c];
        for (Index at = c; at < size * width; at += width) {
          m_[at] = {strength * h_[at].im, -strength * h_[at].re};
        }
      }
    });
  }

  // Calls visit(lane, output) for the outputs that follow this tick, the final ones excepted.
  template <class Visit>
  void for_inner_outputs(Index tick, Visit visit) const {
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index done = segment(lane) * length_ + tick + 1;
      if (done >= product_.rows()) return;
      product_.stops.for_outputs_after(done, [&](Index output) { visit(lane, output); });
    }
  }

 private:
  Columns<T, kLanes<T>> in_lane(Block<T>& block, int lane) const {
    return {block, product_.order(), columns_, lane, kLanes<T>};
  }

  LaneRows<T> rows(Index tick) const {
    return product_.lane_rows(first_segment_ * length_ + tick, length_);
  }

  void load(Index tick) {
    product_.gather_weights(rows(tick), weights_);
    factor_.set_weights(weights_);
  }

  void apply(const Pole<T>& pole) {
    factor_.set_pole(pole);
    states_.for_panels([&](auto width, Index offset) {
      factor_.template apply<width>(EveryLane{}, states_.data() + offset, h_.data());
    });
  }

  template <class SolveCostate>
  void undo_row(Index tick, Sensitivity<T>& sensitivity, SolveCostate solve_costate) {
    load(tick);
    for (auto pole = poles_.rbegin(); pole != poles_.rend(); ++pole) {
      factor_.set_pole(pole->inverse());
      states_.for_panels([&](auto width, Index offset) {
        factor_.template apply<width>(EveryLane{}, states_.data() + offset, h_.data());
        solve_costate(width, offset);
        sensitivity.template add_panel<width>(pole->value.re, h_.data(), m_.data());
      });
    }
    sensitivity.finish(rows(tick), weights_);
  }

  const Product<T>& product_;
  const Index first_segment_, length_, columns_;
  std::vector<Pole<T>> poles_;
  Weights<T> weights_;
  Factor<T> factor_;
  Block<T> states_, costates_;
  std::vector<Lanes<T>> h_, m_;
};

}  // namespace cayley
