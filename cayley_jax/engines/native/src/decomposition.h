// I - cW = L D U in every lane, each lane with a c and a W of its own, and solves with it.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "lanes.h"
#include "operators.h"

namespace cayley {

// Which lanes of a decomposition a solve uses: each for a state of its own, or one for all states.
struct EveryLane {
  template <class Part>
  const Complex<Part>& operator()(const Complex<Part>& lanes) const {
    return lanes;
  }
};

template <class T>
struct OneLane {
  int lane;
  Complex<T> operator()(const Lanes<T>& lanes) const { return {lanes.re[lane], lanes.im[lane]}; }
};

template <class T>
class Decomposition {
 public:
  explicit Decomposition(const Operators<T>& operators)
      : pattern_(operators.pattern()),
        lower_(operators.elimination().lower),
        upper_(operators.elimination().upper),
        l_(lower_.entries()),
        u_(upper_.entries()),
        inverse_(pattern_.size()),
        rest_(pattern_.size()),
        row_(pattern_.size()) {}

  // For skew-Hermitian W the Hermitian part of I/c - W is definite, so no pivot can vanish.
  [[gnu::noinline, gnu::flatten]] void factorise(const Lanes<T>& pole, const Entries<T>& exponent) {
    const Lanes<T> minus_pole{-pole.re, -pole.im};
    Vector<T> growth{};
    for (Index i = 0; i < pattern_.size(); ++i) {
      for (Index e = pattern_.start[i]; e < pattern_.start[i + 1]; ++e) {
        row_[pattern_.column[e]] = minus_pole * exponent[e];
      }
      eliminate_in_row(i);
      const Lanes<T> inverse = invert_pivot(i, take(i));
      for (Index e = upper_.start[i]; e < upper_.start[i + 1]; ++e) {
        const Vector<T> square = squared_modulus(u_[e] = take(upper_.column[e]) * inverse);
        growth = square > growth ? square : growth;
      }
    }
    is_stable_ = true;
    for (int lane = 0; lane < kLanes<T>; ++lane) is_stable_ &= growth[lane] <= kStableGrowth;
  }

  // Whether the multipliers are about as small as pivoting would have kept them.
  bool is_stable() const { return is_stable_; }

  // h = (I - cW)^-1 y for a panel, where h may be y. Calls solved(at, h[at]) for each element.
  // The small terms are summed before they meet the large one, which would round them away.
  template <int kWidth, class Select, class Element, class Solved>
  void solve(Select select, const Element* y, Element* h, Solved solved) const {
    const Index size = pattern_.size();
    for (Index i = 0; i < size; ++i) {
      std::array<Element, kWidth> sums{};
      subtract_row(select, lower_, l_.data(), i, h, sums);
      for (int c = 0; c < kWidth; ++c) h[i * kWidth + c] = y[i * kWidth + c] + sums[c];
    }
    for (Index i = size - 1; i >= 0; --i) {
      const auto rest = select(rest_[i]);
      std::array<Element, kWidth> sums;
      for (int c = 0; c < kWidth; ++c) sums[c] = rest * h[i * kWidth + c];
      subtract_row(select, upper_, u_.data(), i, h, sums);
      for (int c = 0; c < kWidth; ++c) {
        const Element value = h[i * kWidth + c] + sums[c];
        solved(i * kWidth + c, h[i * kWidth + c] = value);
      }
    }
  }

 private:
  static constexpr T kStableGrowth = 16;  // the square of a multiplier

  // Leaves zero behind, so that the row is empty again when it is done.
  Lanes<T> take(Index k) { return std::exchange(row_[k], Lanes<T>{}); }

  void eliminate_in_row(Index i) {
    for (Index e = lower_.start[i]; e < lower_.start[i + 1]; ++e) {
      const Index k = lower_.column[e];
      const Lanes<T> entry = take(k);
      l_[e] = entry * inverse_[k];
      for (Index f = upper_.start[k]; f < upper_.start[k + 1]; ++f) {
        subtract_product(row_[upper_.column[f]], entry, u_[f]);
      }
    }
  }

  // 1 / (1 + excess), which solves use as 1 + rest. In a short step it is close to 1, and
  // rounding it would make the same error in factor after factor.
  Lanes<T> invert_pivot(Index i, Lanes<T> excess) {
    const Lanes<T> inverse = inverse_[i] = reciprocal(Lanes<T>{1 + excess.re, excess.im});
    const Lanes<T> small = excess * inverse;
    const auto is_small = squared_modulus(excess) < Vector<T>{} + 1;
    rest_[i] = {is_small ? -small.re : inverse.re - 1, is_small ? -small.im : inverse.im};
    return inverse;
  }

  // sums -= (row i of a triangle) h.
  template <class Select, class Element, std::size_t kWidth>
  static void subtract_row(Select select, const Pattern& triangle, const Lanes<T>* values, Index i,
                           const Element* h, std::array<Element, kWidth>& sums) {
    for (Index e = triangle.start[i]; e < triangle.start[i + 1]; ++e) {
      const auto value = select(values[e]);
      const Element* row = h + triangle.column[e] * kWidth;
      for (std::size_t c = 0; c < kWidth; ++c) subtract_product(sums[c], value, row[c]);
    }
  }

  const Pattern &pattern_, &lower_, &upper_;
  std::vector<Lanes<T>> l_, u_;           // without their unit diagonals
  std::vector<Lanes<T>> inverse_, rest_;  // 1 / D, and 1 / D - 1
  std::vector<Lanes<T>> row_;             // the one being eliminated, at full length
  bool is_stable_ = true;
};

}  // namespace cayley
