// The weights feel state y and costate l only through the Hermitian matrix K = (y l^H - l y^H) /
// 2i, because the operators are skew-Hermitian. Written as K = R D R^H with a real diagonal D, it
// stands for the state R with the costate -i R D. So n columns do the work of the pair.
#pragma once

#include <cmath>
#include <vector>

#include "lanes.h"

namespace cayley {

template <class T>
class Torque {
 public:
  // Both are (size, columns), row-major. The costate is the conjugate of the cotangent.
  Torque(const Complex<T>* state, const Complex<T>* cotangent, Index size, Index columns)
      : axes(size * size), strengths(size), size_(size), rest_(size * size) {
    for (Index i = 0; i < size; ++i) {
      for (Index k = 0; k <= i; ++k) {
        Complex<T> sum{};
        for (Index c = 0; c < columns; ++c) {
          add_product(sum, state[i * columns + c], cotangent[k * columns + c]);
          subtract_product(sum, conj(cotangent[i * columns + c]), conj(state[k * columns + c]));
        }
        set_rest(i, k, {sum.im / 2, -sum.re / 2});
      }
    }
    for (Index c = 0; c < size; ++c) split_off(c, choose_pivot());
  }

  std::vector<Complex<T>> axes;  // R, row-major
  std::vector<T> strengths;      // D

 private:
  // The vector v = e_p + phase e_q.
  struct Pivot {
    Index p, q;
    Complex<T> phase;
  };

  Complex<T> rest(Index i, Index k) const { return rest_[i * size_ + k]; }

  // Exactly Hermitian. Beyond K's rank only rounding is left, and the pivots must hold there too.
  void set_rest(Index i, Index k, Complex<T> value) {
    if (i == k) value.im = 0;
    rest_[k * size_ + i] = conj(value);
    rest_[i * size_ + k] = value;
  }

  // One for which v^H K v is comparable with K's largest entry, so that no axis is long.
  Pivot choose_pivot() const {
    Index p = 0, q = 0;
    T largest = 0;
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k <= i; ++k) {
        const T score = (std::abs(rest(i, k).re) + std::abs(rest(i, k).im)) * (i == k ? 4 : 1);
        if (score > largest) largest = score, p = i, q = k;
      }
    }
    if (p == q) return {p, q, {}};
    const T modulus = std::hypot(rest(q, p).re, rest(q, p).im);
    return {p, q, {rest(q, p).re / modulus, rest(q, p).im / modulus}};
  }

  // K -= (K v)(K v)^H / (v^H K v), which lowers its rank by one.
  void split_off(Index c, const Pivot& v) {
    std::vector<Complex<T>> image(size_);
    for (Index i = 0; i < size_; ++i) image[i] = rest(i, v.p) + rest(i, v.q) * v.phase;
    const T strength = strengths[c] = (image[v.p] + conj(v.phase) * image[v.q]).re;
    const T divisor = strength == 0 ? 1 : strength;
    for (Index i = 0; i < size_; ++i) {
      const Complex<T> axis = axes[i * size_ + c] = {image[i].re / divisor, image[i].im / divisor};
      for (Index k = 0; k <= i; ++k) set_rest(i, k, rest(i, k) - axis * conj(image[k]));
    }
  }

  const Index size_;
  std::vector<Complex<T>> rest_;  // of K, after the axes found so far
};

}  // namespace cayley
