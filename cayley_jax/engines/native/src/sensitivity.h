// The cotangent of an exponent W = sum_j w_j G_j in every lane, and from it those of w and G.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "lanes.h"
#include "operators.h"

namespace cayley {

// Where the results go. The first two are zero on entry.
template <class T>
struct Cotangents {
  Complex<T>* operators;
  T* weights;
  Complex<T>* initial;
  Layout wanted;  // the entries of `operators`, in the order of elimination; there may be none
};

template <class T>
class Sensitivity {
 public:
  Sensitivity(const Operators<T>& operators, const Cotangents<T>& result)
      : operators_(operators),
        result_(result),
        used_(operators.pattern().entries()),
        wanted_(result.wanted.pattern.entries()),
        totals_(operators.count() * wanted_.size()) {}

  // Adds a panel's share of 2 Re(c) m h^H, where [h, m] = (I + conj(c) W)^-1 [state, costate].
  template <int kWidth>
  void add_panel(Vector<T> real_pole, const Lanes<T>* h, const Lanes<T>* m) {
    add_outer_product<kWidth>(operators_.pattern(), 2 * real_pole, h, m, used_.data());
    if (wanted_.empty()) return;
    add_outer_product<kWidth>(result_.wanted.pattern, 2 * real_pole, h, m, wanted_.data());
  }

  // Passes on what was added since the last call. Lane k has had the weights of row rows[k], or
  // has been idle if that is negative.
  void finish(const std::array<Index, kLanes<T>>& rows, const Weights<T>& weights) {
    const Index count = operators_.count(), length = wanted_.size();
    for (Index j = 0; j < count; ++j) {
      const Vector<T> cotangent = operators_.overlap(used_, j);
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        if (rows[lane] >= 0) result_.weights[rows[lane] * count + j] += cotangent[lane];
      }
      for (Index e = 0; e < length; ++e)
        add_scaled(totals_[j * length + e], weights[j], wanted_[e]);
    }
    std::fill(used_.begin(), used_.end(), Lanes<T>{});
    std::fill(wanted_.begin(), wanted_.end(), Lanes<T>{});
  }

  // Adds the sum over all lanes and rows to the operators' cotangent.
  void add_to_operators() const {
    const Index length = wanted_.size();
    for (std::size_t at = 0; at < totals_.size(); ++at) {
      Complex<T>& sum = result_.operators[at - at % length + result_.wanted.place[at % length]];
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        sum = sum + Complex<T>{totals_[at].re[lane], -totals_[at].im[lane]};
      }
    }
  }

 private:
  template <int kWidth>
  [[gnu::noinline, gnu::flatten]] static void add_outer_product(const Pattern& pattern,
                                                                Vector<T> scale, const Lanes<T>* h,
                                                                const Lanes<T>* m,
                                                                Lanes<T>* __restrict sums) {
    for (Index i = 0; i < pattern.size(); ++i) {
      std::array<Lanes<T>, kWidth> left;
      for (int c = 0; c < kWidth; ++c) {
        left[c] = {scale * m[i * kWidth + c].re, scale * m[i * kWidth + c].im};
      }
      for (Index e = pattern.start[i]; e < pattern.start[i + 1]; ++e) {
        const Lanes<T>* right = h + Index{pattern.column[e]} * kWidth;
        Lanes<T> sum = sums[e];
        for (int c = 0; c < kWidth; ++c) add_product(sum, left[c], conj(right[c]));
        sums[e] = sum;
      }
    }
  }

  const Operators<T>& operators_;
  const Cotangents<T>& result_;
  // The weights need W's cotangent only where some operator is not zero.
  Entries<T> used_, wanted_, totals_;
};

}  // namespace cayley
