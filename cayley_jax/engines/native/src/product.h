// What is asked for: a product of Cayley factors, and the states at some stops along it.
#pragma once

#include <array>
#include <numeric>
#include <vector>

#include "block.h"
#include "lanes.h"
#include "operators.h"

namespace cayley {

// After how many rows each output is taken.
class Stops {
 public:
  // `rows` is sorted and not empty.
  Stops(const std::int32_t* rows, Index count) : first_output_(Index{rows[count - 1]} + 2) {
    for (Index output = 0; output < count; ++output) ++first_output_[Index{rows[output]} + 1];
    std::partial_sum(first_output_.begin(), first_output_.end(), first_output_.begin());
  }

  Index last() const { return first_output_.size() - 2; }
  Index count() const { return first_output_.back(); }
  bool any_inner() const { return first_output_[last()] > first_output_[1]; }

  // Calls visit(output) for each output that follows exactly `done` rows.
  template <class Visit>
  void for_outputs_after(Index done, Visit visit) const {
    for (Index at = first_output_[done]; at < first_output_[done + 1]; ++at) visit(at);
  }

 private:
  std::vector<Index> first_output_;
};

// The row of weights that each lane has, or -1 where it is idle.
template <class T>
using LaneRows = std::array<Index, kLanes<T>>;

template <class T>
struct Product {
  Operators<T> operators;
  const T* weights;  // (at least rows(), operators)
  std::vector<Complex<T>> poles;
  Stops stops;
  Index columns;

  Index size() const { return operators.size(); }
  Index state_size() const { return size() * columns; }
  Index rows() const { return stops.last(); }
  Index factors() const { return rows() * poles.size(); }
  const std::vector<Level>& order() const { return operators.elimination().order; }

  // The rows in each segment, if time is cut into one for each lane of so many groups.
  Index segment_length(Index groups) const { return divide_up(rows(), groups * kLanes<T>); }

  // The rows from `first` on, `stride` apart.
  LaneRows<T> lane_rows(Index first, Index stride) const {
    LaneRows<T> found;
    for (int lane = 0; lane < kLanes<T>; ++lane, first += stride) {
      found[lane] = first < rows() ? first : -1;
    }
    return found;
  }

  // An idle lane gets zero weights, whose factors are exactly the identity.
  Vector<T> weight(const LaneRows<T>& rows, Index j) const {
    const Index count = operators.count();
    return from_lanes<T>(
        [&](int lane) { return rows[lane] < 0 ? 0 : weights[rows[lane] * count + j]; });
  }

  void gather_weights(const LaneRows<T>& rows, Weights<T>& gathered) const {
    for (Index j = 0; j < operators.count(); ++j) gathered[j] = weight(rows, j);
  }
};

}  // namespace cayley
