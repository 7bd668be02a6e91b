// The cotangent of one row's exponent W = sum_j w_j G_j, and from it those of w and G.
#pragma once

#include <algorithm>
#include <vector>

#include "factor.h"
#include "operators.h"

namespace cayley {

template <class T>
class Sensitivity {
 public:
  // The weights need W's cotangent on the operators' entries only; the operators, everywhere.
  Sensitivity(const Operators<T>& operators, bool with_operators)
      : operators_(operators),
        size_(operators.size()),
        sparse_(operators.entries.size()),
        dense_(with_operators ? size_ * size_ : 0),
        totals_(operators.count() * dense_.size()) {}

  // `solved` is [h, m] = (I + conj(c) W)^-1 [state, costate]. Adds 2 Re(c) conj(m) h^T.
  void add_factor(Complex<T> pole, const Block<T>& solved) {
    const Index half = solved.size() / 2;
    const auto add = [&](Lanes<T>& total, Index i, Index k) {
      Lanes<T> sum{};
      for (Index at = 0; at < half; at += size_) {
        add_product(sum, conj(solved[half + at + i]), solved[at + k]);
      }
      add_scaled(total, 2 * pole.re, sum);
    };
    for (std::size_t e = 0; e < sparse_.size(); ++e) {
      add(sparse_[e], operators_.entries[e].row, operators_.entries[e].column);
    }
    if (dense_.empty()) return;
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k < size_; ++k) add(dense_[i * size_ + k], i, k);
    }
  }

  Vector<T> of_weight(Index j) const {
    Vector<T> sum{};
    for (const auto& term : operators_.terms[j]) sum += (term.value * sparse_[term.entry]).re;
    return sum;
  }

  void finish_row(const std::vector<Vector<T>>& weights) {
    const Index area = dense_.size();
    for (Index j = 0; j < operators_.count(); ++j) {
      for (Index e = 0; e < area; ++e) add_scaled(totals_[j * area + e], weights[j], dense_[e]);
    }
    std::fill(sparse_.begin(), sparse_.end(), Lanes<T>{});
    std::fill(dense_.begin(), dense_.end(), Lanes<T>{});
  }

  // Adds the sum over lanes and finished rows to the caller's (operators, size, size) array.
  void add_to_operators(Complex<T>* cotangent) const {
    const std::vector<Index>& order = operators_.envelope.order;
    for (std::size_t at = 0; at < totals_.size(); ++at) {
      const Index j = at / dense_.size(), i = at / size_ % size_, k = at % size_;
      Complex<T>& sum = cotangent[(j * size_ + order[i]) * size_ + order[k]];
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        sum = sum + Complex<T>{totals_[at].re[lane], totals_[at].im[lane]};
      }
    }
  }

 private:
  const Operators<T>& operators_;
  const Index size_;
  Block<T> sparse_, dense_, totals_;
};

}  // namespace cayley
