// States as the solves want them: packed into registers, in panels that stay in the cache.
#pragma once

#include <type_traits>
#include <vector>

#include "lanes.h"
#include "pattern.h"

namespace cayley {

// One state among those that a Block packs together.
template <class T>
struct Strand {
  T *re, *im;
  Index stride;

  Complex<T> get(Index i) const { return {re[i * stride], im[i * stride]}; }
  void set(Index i, Complex<T> value) const {
    re[i * stride] = value.re, im[i * stride] = value.im;
  }
};

// States of `size` levels, `kCount` of them to a pack. A panel is a few packs wide, row-major.
template <class T, int kCount = kLanes<T>>
class Block {
 public:
  using Element = Complex<Pack<T, kCount>>;
  // The most packs whose sums fit in registers together.
  static constexpr int kWidest = kCount == kLanes<T> ? 5 : 1;

  Block(Index size, Index states) : size_(size), values_(size * divide_up(states, kCount)) {
    const Index packs = divide_up(states, kCount);
    // Panels of even width, since a narrow one would wait on its own results.
    for (Index panels = divide_up(packs, kWidest), at = 0; panels > 0; --panels) {
      const Index width = (packs - at) / panels;
      for (Index c = 0; c < width; ++c) packs_.push_back({at * size + c, width});
      at += width;
    }
  }

  Element* data() { return values_.data(); }

  // Calls visit(width, offset) for each panel. The width is a compile-time constant.
  template <class Visit>
  void for_panels(Visit visit) const {
    for (std::size_t at = 0; at < packs_.size(); at += packs_[at].width) {
      visit_panel<kWidest>(packs_[at], visit);
    }
  }

  Strand<T> strand(Index state) {
    const Place& pack = packs_[state / kCount];
    T* first = reinterpret_cast<T*>(data() + pack.offset) + state % kCount;
    return {first, first + kCount, 2 * kCount * pack.width};
  }

  // Calls visit(element) for each level of a pack, in order.
  template <class Visit>
  void for_levels(Index pack, Visit visit) {
    const auto [offset, width] = packs_[pack];
    Element* element = data() + offset;
    for (Index left = size_; left > 0; --left, element += width) visit(*element);
  }

  // Room for any one panel.
  std::vector<Element> spare_panel() const {
    return std::vector<Element>(size_ * packs_.back().width);
  }

 private:
  struct Place {
    Index offset, width;
  };

  template <int kWidth, class Visit>
  static void visit_panel(const Place& panel, Visit& visit) {
    if constexpr (kWidth > 1) {
      if (panel.width < kWidth) return visit_panel<kWidth - 1>(panel, visit);
    }
    visit(std::integral_constant<int, kWidth>{}, panel.offset);
  }

  Index size_;
  std::vector<Element> values_;
  std::vector<Place> packs_;
};

// Ties the columns of a matrix of the caller's, which is row-major and in the caller's order of
// levels, to the states first, first + step, ... of a Block.
template <class T, int kCount>
struct Columns {
  Block<T, kCount>& block;
  const std::vector<Level>& order;
  Index count, first, step;

  void read(Complex<T>* to) const {
    for_each([&](Strand<T> strand, Index i, Index at) { to[at] = strand.get(i); });
  }

  void add(const Complex<T>* from) const {
    for_each([&](Strand<T> strand, Index i, Index at) { strand.set(i, strand.get(i) + from[at]); });
  }

  // A costate is the complex conjugate of JAX's cotangent.
  void read_cotangent(Complex<T>* to) const {
    for_each([&](Strand<T> strand, Index i, Index at) { to[at] = conj(strand.get(i)); });
  }

  void add_cotangent(const Complex<T>* from) const {
    for_each([&](Strand<T> strand, Index i, Index at) {
      strand.set(i, strand.get(i) + conj(from[at]));
    });
  }

  template <class Visit>
  void for_each(Visit visit) const {
    for (Index c = 0; c < count; ++c) {
      const Strand<T> strand = block.strand(first + c * step);
      for (std::size_t i = 0; i < order.size(); ++i) visit(strand, i, order[i] * count + c);
    }
  }
};

}  // namespace cayley
