// A Cayley factor (I - cW)^-1 (I + conj(c) W) in every lane, each lane with a W of its own.
#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "lanes.h"
#include "operators.h"

namespace cayley {

// Column-major, with a different matrix in each lane.
template <class T>
using Block = std::vector<Lanes<T>>;

// The reciprocal of a pivot, as `whole + rest` with a `whole` of 1 or 0. In a short step it is
// close to 1, and rounding it would make the same error in factor after factor.
template <class T>
struct Pivot {
  Vector<T> whole;
  Lanes<T> rest;

  static Pivot one_plus(Lanes<T> excess) {
    const Vector<T> zero{}, whole = squared_modulus(excess) < zero + 1 ? zero + 1 : zero;
    const Lanes<T> numerator{1 - whole - whole * excess.re, -whole * excess.im};
    return {whole, numerator * reciprocal(Lanes<T>{1 + excess.re, excess.im})};
  }

  Lanes<T> divide(Lanes<T> value) const {
    Lanes<T> quotient = rest * value;
    add_scaled(quotient, whole, value);
    return quotient;
  }
};

template <class T>
class Factor {
 public:
  explicit Factor(const Operators<T>& operators)
      : operators_(operators),
        envelope_(operators.envelope),
        size_(operators.size()),
        exponent_(operators.entries.size()),
        lu_(envelope_.stored),
        scratch_(kPanel * size_),
        residual_(size_),
        pivots_(size_) {}

  // W = sum_j weights[j] G_j.
  void assemble(const std::vector<Vector<T>>& weights) {
    std::fill(exponent_.begin(), exponent_.end(), Lanes<T>{});
    for (Index j = 0; j < operators_.count(); ++j) {
      for (const auto& term : operators_.terms[j]) {
        add_scaled(exponent_[term.entry], weights[j], term.value);
      }
    }
    coupling_ = largest_coupling();
  }

  // With h = (I - cW)^-1 y, the factor takes y to y + (1 + conj(c)/c) (h - y).
  // Leaves h in `solved`, if that is not null.
  void apply(Complex<T> pole, Block<T>& states, Lanes<T>* solved = nullptr) {
    factorise(pole);
    const Complex<T> gain = Complex<T>{2 * pole.re, 0} * reciprocal(pole);
    const bool strong = coupling_ * squared_modulus(pole) > kStrongCoupling;
    const Index columns = states.size() / size_;
    // Panels of even width, since a narrow one would wait on its own results.
    for (Index at = 0, panels = (columns + kPanel - 1) / kPanel; panels > 0; --panels) {
      const Index width = (columns - at) / panels;
      Lanes<T>* y = &states[at * size_];
      Lanes<T>* h = solved ? solved + at * size_ : scratch_.data();
      solve_panel(width, y, h);
      for (Index c = 0; strong && c < width; ++c) refine(pole, y + c * size_, h + c * size_);
      for (Index i = 0; i < width * size_; ++i) y[i] = y[i] + gain * (h[i] - y[i]);
      at += width;
    }
  }

 private:
  // The columns whose sums fit in registers together.
  static constexpr int kPanel = 5;
  // Without pivoting, rounding errors grow as the square of the off-diagonal part of cW.
  // Above this value of that square, iterative refinement wins the digits back.
  static constexpr T kStrongCoupling = 100;
  static constexpr int kRefinements = 3;

  // The largest squared norm of a row of W's off-diagonal part, in any lane.
  T largest_coupling() const {
    Vector<T> sum{}, most{};
    Index current = 0;
    for (std::size_t e = 0; e < exponent_.size(); ++e) {
      const auto [row, column] = operators_.entries[e];
      if (std::exchange(current, row) != row) sum = Vector<T>{};
      if (row != column) sum += squared_modulus(exponent_[e]);
      most = sum > most ? sum : most;
    }
    T largest = 0;
    for (int lane = 0; lane < kLanes<T>; ++lane) largest = std::max<T>(largest, most[lane]);
    return largest;
  }

  // I - cW = LU. For skew-Hermitian W the Hermitian part of I/c - W is definite, so no pivot
  // can vanish.
  void factorise(Complex<T> pole) {
    std::fill(lu_.begin(), lu_.end(), Lanes<T>{});
    for (std::size_t e = 0; e < exponent_.size(); ++e) {
      const auto [i, k] = operators_.entries[e];
      subtract_product(lu_row(i)[k], pole, exponent_[e]);
    }
    for (Index i = 0; i < size_; ++i) {
      Lanes<T>* row = lu_row(i);
      for (Index k = envelope_.first[i]; k < i; ++k) {
        const Lanes<T>* above = lu_row(k);
        const Lanes<T> multiplier = row[k] = pivots_[k].divide(row[k]);
        const Index last = envelope_.last[k];
        for (Index j = k + 1; j <= last; ++j) subtract_product(row[j], multiplier, above[j]);
      }
      pivots_[i] = Pivot<T>::one_plus(row[i]);
    }
  }

  template <int kWidth = kPanel>
  void solve_panel(Index width, const Lanes<T>* y, Lanes<T>* h) {
    if constexpr (kWidth > 1) {
      if (width < kWidth) return solve_panel<kWidth - 1>(width, y, h);
    }
    solve<kWidth>(y, h);
  }

  // h = (LU)^-1 y, where h may be y.
  // The small terms are summed before they meet the large one, which would round them away.
  template <int kWidth>
  void solve(const Lanes<T>* y, Lanes<T>* h) {
    const Index n = size_;
    for (Index i = 0; i < n; ++i) {
      const auto sums = row_times<kWidth>(i, envelope_.first[i], i, h);
      for (int c = 0; c < kWidth; ++c) h[c * n + i] = y[c * n + i] - sums[c];
    }
    for (Index i = n - 1; i >= 0; --i) {
      const auto sums = row_times<kWidth>(i, i + 1, envelope_.last[i] + 1, h);
      const Pivot<T> pivot = pivots_[i];
      for (int c = 0; c < kWidth; ++c) h[c * n + i] = pivot.divide(h[c * n + i] - sums[c]);
    }
  }

  // The entries of row i from `begin` to `end`, times each column of h.
  template <int kWidth>
  std::array<Lanes<T>, kWidth> row_times(Index i, Index begin, Index end, const Lanes<T>* h) {
    const Lanes<T>* row = lu_row(i);
    std::array<Lanes<T>, kWidth> sums{};
    for (Index k = begin; k < end; ++k) {
      for (int c = 0; c < kWidth; ++c) add_product(sums[c], row[k], h[c * size_ + k]);
    }
    return sums;
  }

  // h += (LU)^-1 (y - (I - cW) h), for one column.
  void refine(Complex<T> pole, const Lanes<T>* y, Lanes<T>* h) {
    for (int sweep = 0; sweep < kRefinements; ++sweep) {
      for (Index i = 0; i < size_; ++i) residual_[i] = y[i] - h[i];
      for (std::size_t e = 0; e < exponent_.size(); ++e) {
        const auto [i, k] = operators_.entries[e];
        add_product(residual_[i], pole * exponent_[e], h[k]);
      }
      solve<1>(residual_.data(), residual_.data());
      for (Index i = 0; i < size_; ++i) h[i] = h[i] + residual_[i];
    }
  }

  Lanes<T>* lu_row(Index i) { return lu_.data() + envelope_.origin[i]; }

  const Operators<T>& operators_;
  const Envelope& envelope_;
  const Index size_;
  Block<T> exponent_;  // W, on the operators' entries
  Block<T> lu_, scratch_, residual_;
  std::vector<Pivot<T>> pivots_;
  T coupling_ = 0;
};

}  // namespace cayley
