// A Cayley factor for two coupled levels, in closed form.
#pragma once

#include <array>

#include "lanes.h"
#include "operators.h"

namespace cayley {

template <class T>
class TwoLevels {
 public:
  static bool fits(const Pattern& pattern) {
    return pattern.size() == 2 && pattern.column == std::vector<Level>{0, 1, 0, 1};
  }

  // (I - cW)^-1 - I = (cW - c^2 det W) / (1 - c tr W + c^2 det W), which is small if the step is.
  void invert(const Lanes<T>& pole, const Entries<T>& w) {
    const Lanes<T> shift = pole * (w[0] * w[3] - w[1] * w[2]);
    const Lanes<T> excess = pole * (shift - w[0] - w[3]);
    const Lanes<T> scale = pole * reciprocal(Lanes<T>{1 + excess.re, excess.im});
    rest_[0] = scale * (w[0] - shift);
    rest_[1] = scale * w[1];
    rest_[2] = scale * w[2];
    rest_[3] = scale * (w[3] - shift);
  }

  // y += gain (h - y) for a panel, where h = (I - cW)^-1 y is left behind.
  template <int kWidth, class Select, class Gain, class Element>
  void apply(Select select, const Gain& gain, Element* y, Element* h) const {
    for (int c = 0; c < kWidth; ++c) {
      const std::array<Element, 2> before{y[c], y[kWidth + c]};
      for (int i = 0; i < 2; ++i) {
        Element change = select(rest_[2 * i]) * before[0];
        add_product(change, select(rest_[2 * i + 1]), before[1]);
        h[i * kWidth + c] = before[i] + change;
        y[i * kWidth + c] = before[i] + gain * change;
      }
    }
  }

 private:
  std::array<Lanes<T>, 4> rest_{};  // row-major
};

}  // namespace cayley
