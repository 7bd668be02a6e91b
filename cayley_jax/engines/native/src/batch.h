// Checked views of XLA's buffers. `vmap` gives every argument the same number of leading
// axes, each of the batch's length or, where the argument is shared, of length one.
#pragma once

#include <initializer_list>
#include <vector>

#include "lanes.h"
#include "require.h"
#include "xla/ffi/api/ffi.h"

namespace cayley {

namespace ffi = xla::ffi;

// The length of an axis, counted from the end: -1 is the last.
inline Index axis(const ffi::AnyBuffer& buffer, int from_end) {
  const Index at = static_cast<Index>(buffer.dimensions().size()) + from_end;
  require(at >= 0, "an argument has too few axes");
  return buffer.dimensions()[at];
}

template <class Element>
constexpr ffi::DataType kDataType = ffi::DataType::INVALID;
template <>
inline constexpr ffi::DataType kDataType<std::int32_t> = ffi::DataType::S32;
template <>
inline constexpr ffi::DataType kDataType<float> = ffi::DataType::F32;
template <>
inline constexpr ffi::DataType kDataType<double> = ffi::DataType::F64;
template <>
inline constexpr ffi::DataType kDataType<Complex<float>> = ffi::DataType::C64;
template <>
inline constexpr ffi::DataType kDataType<Complex<double>> = ffi::DataType::C128;

// One member of the batch, which finds its own part of each buffer.
class Member {
 public:
  Member(const std::vector<Index>& batch, Index index) : batch_(batch), index_(index) {}

  template <class Element>
  const Element* input(const ffi::AnyBuffer& buffer, std::initializer_list<Index> shape) const {
    return part<Element>(buffer, shape, /*may_be_shared=*/true);
  }

  template <class Element>
  Element* output(const ffi::AnyBuffer& buffer, std::initializer_list<Index> shape) const {
    return part<Element>(buffer, shape, /*may_be_shared=*/false);
  }

 private:
  template <class Element>
  Element* part(const ffi::AnyBuffer& buffer, std::initializer_list<Index> shape,
                bool may_be_shared) const {
    const auto lengths = buffer.dimensions();
    require(buffer.element_type() == kDataType<Element>, "an argument has the wrong type");
    require(lengths.size() == batch_.size() + shape.size(), "an argument has the wrong rank");
    Index stride = 1, at = batch_.size();
    for (Index length : shape) {
      require(lengths[at++] == length, "an argument has the wrong shape");
      stride *= length;
    }
    Index offset = 0, rest = index_;
    for (Index a = static_cast<Index>(batch_.size()) - 1; a >= 0; --a) {
      require(lengths[a] == batch_[a] || (may_be_shared && lengths[a] == 1),
              "the batch axes do not match");
      offset += rest % batch_[a] % lengths[a] * stride;
      rest /= batch_[a];
      stride *= lengths[a];
    }
    return static_cast<Element*>(buffer.untyped_data()) + offset;
  }

  const std::vector<Index>& batch_;
  const Index index_;
};

// The axes of `buffer` that precede its last `rank`.
inline std::vector<Index> batch_axes(const ffi::AnyBuffer& buffer, std::size_t rank) {
  const auto lengths = buffer.dimensions();
  require(lengths.size() >= rank, "a result has too few axes");
  return {lengths.begin(), lengths.end() - rank};
}

}  // namespace cayley
