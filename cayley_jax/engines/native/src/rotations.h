// A group of segments for two levels, where a Cayley factor is a phase and a rotation of the Bloch
// sphere. With W = i (a + v.sigma) and d = det(I - cW), it is (A + iB v.sigma) / d, where
// A = |1 - ica|^2 - |c v|^2 and B = 2 Re(c) are real. All of it stays in registers.
#pragma once

#include <array>
#include <limits>
#include <vector>

#include "lanes.h"
#include "product.h"

namespace cayley {

// The coefficients of the Pauli matrices.
template <class Part>
struct Axis {
  Part x, y, z;

  Axis operator+(const Axis& b) const { return {x + b.x, y + b.y, z + b.z}; }
  Axis operator*(Part scale) const { return {x * scale, y * scale, z * scale}; }
  Part dot(const Axis& b) const { return x * b.x + y * b.y + z * b.z; }
  Axis cross(const Axis& b) const {
    return {y * b.z - z * b.y, z * b.x - x * b.z, x * b.y - y * b.x};
  }
};

// The skew-Hermitian matrix i [[first, x - iy], [x + iy, second]].
template <class Part>
struct Spin {
  Part first, second, x, y;

  Part mean() const { return (first + second) / 2; }
  Axis<Part> axis() const { return {x, y, (first - second) / 2}; }
  // Not from mean and axis, which would cancel if one level lay far from zero and the other near.
  Part determinant() const { return first * second - x * x - y * y; }
};

template <class T>
class Rotations {
 public:
  // Whether there are two levels, and the operators are skew-Hermitian but for rounding.
  static bool fit(const Operators<T>& g) {
    if (g.size() != 2) return false;
    const auto size = [](Complex<T> z) { return std::abs(z.re) + std::abs(z.im); };
    for (Index j = 0; j < g.count(); ++j) {
      const Complex<T> a = g.at(j, 0, 0), b = g.at(j, 0, 1), c = g.at(j, 1, 0), d = g.at(j, 1, 1);
      const T hermitian = std::abs(a.re) + std::abs(d.re) + size(b + conj(c));
      if (!(hermitian <= kRounding * (size(a) + size(b) + size(d)))) return false;
    }
    return true;
  }

  // Number `index` of `groups`.
  Rotations(const Product<T>& product, Index index, Index groups)
      : product_(product),
        first_segment_(index * kLanes<T>),
        length_(product.segment_length(groups)),
        operators_(product.operators.count()) {
    const Operators<T>& g = product.operators;
    const Level up = product.order()[0], down = product.order()[1];
    for (Index j = 0; j < g.count(); ++j) {
      const Complex<T> coupling = g.at(j, up, down);
      operators_[j] = {g.at(j, up, up).im, g.at(j, down, down).im, coupling.im, coupling.re};
    }
  }

  // Fills in this group's part of the (segments, 2, 2) array.
  [[gnu::flatten]] void build_propagators(Complex<T>* propagators) const {
    V cosine = V{} + 1;  // the product so far is (cosine + i sine.sigma) phase
    Axis<V> sine{};
    Lanes<T> phase{cosine, V{}};
    for (Index tick = 0; tick < length_; ++tick) {
      const Spin<V> w = exponent(rows(tick));
      const Axis<V> v = w.axis();
      const V square = v.dot(v);
      V along = V{} + 1, across{};  // the row's rotation is along + i across v.sigma
      for (const Complex<T>& c : product_.poles) {
        const Lanes<T> d = denominator(w, c);
        const V scale = inverse_root<T>(squared_modulus(d));
        const V a = numerator(w, c) * scale, b = 2 * c.re * scale;
        const V next = a * along - b * square * across;
        across = a * across + b * along, along = next;
        phase = phase * Lanes<T>{d.re * scale, -d.im * scale};
      }
      const Axis<V> turn = v * across, before = sine;
      sine = before * along + turn * cosine + before.cross(turn);
      cosine = along * cosine - turn.dot(before);
    }
    // Only the length suffers from roundings that repeat, and it is known.
    const V scale = inverse_root<T>((cosine * cosine + sine.dot(sine)) * squared_modulus(phase));
    phase = {phase.re * scale, phase.im * scale};
    store({phase * Lanes<T>{cosine, sine.z}, phase * Lanes<T>{sine.y, sine.x},
           phase * Lanes<T>{-sine.y, sine.x}, phase * Lanes<T>{cosine, -sine.z}},
          propagators);
  }

  // The cotangent of the weights, from the (2, columns) states and cotangents at the edges. The
  // weights feel them only through the torque k = -Im <costate, sigma state> and its like for I.
  template <class Edges>
  [[gnu::flatten]] void find_gradient(const Edges& states, const Edges& cotangents,
                                      T* d_weights) const {
    V trace{};
    Axis<V> torque{};
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index edge = first_segment_ + lane + 1;
      const auto m = outer_product(states[edge].data(), cotangents[edge].data());
      trace[lane] = -m[0].im - m[3].im, torque.z[lane] = m[3].im - m[0].im;
      torque.x[lane] = -m[1].im - m[2].im, torque.y[lane] = m[2].re - m[1].re;
    }
    for (Index tick = length_ - 1; tick >= 0; --tick) {
      const LaneRows<T> at = rows(tick);
      scatter(undo_row(exponent(at), trace, torque), at, d_weights);
    }
  }

 private:
  using V = Vector<T>;
  static constexpr T kRounding = 4 * std::numeric_limits<T>::epsilon();

  LaneRows<T> rows(Index tick) const {
    return product_.lane_rows(first_segment_ * length_ + tick, length_);
  }

  Spin<V> exponent(const LaneRows<T>& rows) const {
    Spin<V> w{};
    for (std::size_t j = 0; j < operators_.size(); ++j) {
      const V weight = product_.weight(rows, j);
      const Spin<T>& g = operators_[j];
      w.first += g.first * weight, w.second += g.second * weight;
      w.x += g.x * weight, w.y += g.y * weight;
    }
    return w;
  }

  static V numerator(const Spin<V>& w, Complex<T> c) {
    return 1 + (2 * c.im * w.mean() + squared_modulus(c) * w.determinant());
  }

  static Lanes<T> denominator(const Spin<V>& w, Complex<T> c) {
    const V a = w.mean(), determinant = w.determinant();
    return {1 + (2 * c.im * a - (c * c).re * determinant),
            -2 * c.re * a - (c * c).im * determinant};
  }

  // Turns the torque back through a row. Returns the cotangent of each of its four numbers.
  Spin<V> undo_row(const Spin<V>& w, V trace, Axis<V>& torque) const {
    const Axis<V> v = w.axis();
    const V square = v.dot(v), parallel = torque.dot(v);
    V d_mean{}, stretch{};
    Axis<V> d_axis{};
    for (const Complex<T>& c : product_.poles) {  // in any order, as they commute
      const T b = 2 * c.re, twice = 2 * squared_modulus(c);
      const V a = numerator(w, c), rate = b / (a * a + b * b * square);
      const V slope = 2 * c.im + twice * w.mean();
      d_mean += rate * ((a + twice * square) * trace - slope * parallel);
      stretch += rate * (twice * parallel - slope * trace);
      const Axis<V> share = torque * (rate * a) + v.cross(torque) * (rate * b);
      d_axis = d_axis + share;
      torque = torque + (v + v).cross(share);
    }
    d_axis = d_axis + v * stretch;
    return {(d_mean + d_axis.z) / 2, (d_mean - d_axis.z) / 2, d_axis.x, d_axis.y};
  }

  void scatter(const Spin<V>& d, const LaneRows<T>& rows, T* d_weights) const {
    const Index count = operators_.size();
    for (Index j = 0; j < count; ++j) {
      const Spin<T>& g = operators_[j];
      const V cotangent = g.first * d.first + g.second * d.second + g.x * d.x + g.y * d.y;
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        if (rows[lane] >= 0) d_weights[rows[lane] * count + j] = cotangent[lane];
      }
    }
  }

  void store(const std::array<Lanes<T>, 4>& entries, Complex<T>* propagators) const {
    Complex<T>* to = propagators + 4 * first_segment_;
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      for (const Lanes<T>& entry : entries) *to++ = {entry.re[lane], entry.im[lane]};
    }
  }

  // state costate^H, row-major.
  std::array<Complex<T>, 4> outer_product(const Complex<T>* state,
                                          const Complex<T>* cotangent) const {
    const Index columns = product_.columns;
    std::array<Complex<T>, 4> sums{};
    for (int at = 0; at < 4; ++at) {
      for (Index c = 0; c < columns; ++c) {
        add_product(sums[at], state[at / 2 * columns + c], cotangent[at % 2 * columns + c]);
      }
    }
    return sums;
  }

  const Product<T>& product_;
  const Index first_segment_, length_;
  std::vector<Spin<T>> operators_;
};

}  // namespace cayley
