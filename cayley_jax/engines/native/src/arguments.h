// The arguments that both directions take, checked and read for one member of the batch.
#pragma once

#include <algorithm>
#include <limits>

#include "batch.h"
#include "pattern.h"
#include "product.h"
#include "require.h"

namespace cayley {

struct Arguments {
  // `values` is (operators, entries). Without `rows` and `columns`, the matrices are row-major.
  ffi::AnyBuffer values, rows, columns, weights, poles, stops, initial;

  Index size() const { return axis(initial, -2); }
  Index operators() const { return axis(values, -2); }
  Index entries() const { return axis(values, -1); }
  bool is_dense() const { return axis(rows, -1) == 0; }

  // Every entry that the caller stores.
  Layout layout(const Member& member) const {
    if (is_dense()) return dense_layout(size(), [](Index, Index) { return true; });
    return sparse_layout(member.input<Level>(rows, {entries()}),
                         member.input<Level>(columns, {entries()}), entries(), size());
  }

  template <class T>
  Product<T> product(const Member& member) const {
    const Index width = axis(initial, -1), degree = axis(poles, -1);
    require(size() > 0 && width > 0 && degree > 0, "the state or the list of poles is empty");
    require(size() <= std::numeric_limits<Level>::max(), "the state has too many levels");
    const auto* first_pole = member.input<Complex<T>>(poles, {degree});
    return {read_operators<T>(member),
            member.input<T>(weights, {axis(weights, -2), operators()}),
            {first_pole, first_pole + degree},
            read_stops(member),
            width};
  }

  template <class T>
  Operators<T> read_operators(const Member& member) const {
    require(!is_dense() || entries() == size() * size(), "the operators do not match the state");
    const auto* given = member.input<Complex<T>>(values, {operators(), entries()});
    return {given, operators(), entries(),
            is_dense() ? used_layout(given, operators(), size()) : layout(member)};
  }

  Stops read_stops(const Member& member) const {
    const Index count = axis(stops, -1);
    require(count > 0, "the list of stops is empty");
    const auto* at = member.input<std::int32_t>(stops, {count});
    require(at[0] >= 0 && std::is_sorted(at, at + count) && at[count - 1] <= axis(weights, -2),
            "the stops must be sorted and lie within the table of weights");
    return {at, count};
  }
};

}  // namespace cayley
