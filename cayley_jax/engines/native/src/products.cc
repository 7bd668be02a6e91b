// The entry points of the library that applies products of Cayley factors.
#include <algorithm>

#include "arguments.h"
#include "entry.h"
#include "fractions.h"
#include "plan.h"
#include "segments.h"
#include "sequence.h"

namespace cayley {
namespace {

// What the forward pass gives, and the adjoint takes back.
struct Record {
  Buffer states;
  Buffer propagators;  // (segments, size, size): as many as the caller can spare room for
  Buffer groups;       // of segments that were used, or zero for a sequence

  template <class T>
  Index room() const {
    return axis(propagators, -3) / kLanes<T>;
  }
};

// `d_values` has a leading length of zero if it is not wanted.
struct Gradient {
  Buffer d_values, d_weights, d_initial;
};

// Calls use(strategy) with the faster of the two that take the rows in turn.
template <class T, class Use>
void in_turn(const Product<T>& product, const Workers& team, Use use) {
  const Plan<T> plan(product, team.threads());
  if constexpr (kHasFractions<T>) {
    if (plan.in_fractions()) return use(Fractions<T>(product, plan.sequence_threads(), team));
  }
  use(Sequence<T>(product, plan.sequence_threads(), team));
}

template <class T>
void forward(const Member& member, const Workers& team, const Arguments& given,
             const Record& record) {
  using C = Complex<T>;
  const Product<T> product = given.product<T>(member);
  const Index n = product.size(), columns = product.columns;
  const C* initial = member.input<C>(given.initial, {n, columns});
  C* states = member.output<C>(record.states, {product.stops.count(), n, columns});
  const Index segments = axis(record.propagators, -3);
  C* propagators = member.output<C>(record.propagators, {segments, n, n});
  const Index groups = Plan<T>(product, team.threads()).groups(record.room<T>());
  *member.output<std::int32_t>(record.groups, {}) = groups;
  // XLA does not clear an output, and `jax_debug_nans` reads the room that no segment uses too.
  std::fill(propagators + groups * kLanes<T> * n * n, propagators + segments * n * n, C{0, 0});
  if (groups > 0) return Segments<T>(product, groups, team).forward(initial, states, propagators);
  in_turn(product, team, [&](const auto& strategy) { strategy.forward(initial, states); });
}

template <class T>
Cotangents<T> cleared(const Gradient& gradient, const Member& member, const Arguments& given,
                      const Product<T>& product) {
  using C = Complex<T>;
  const Index count = given.operators(), rows = axis(given.weights, -2);
  Cotangents<T> result{nullptr, member.output<T>(gradient.d_weights, {rows, count}),
                       member.output<C>(gradient.d_initial, {product.size(), product.columns}),
                       Layout{}};
  std::fill_n(result.weights, rows * count, T{});
  if (axis(gradient.d_values, -2) == 0) return result;
  result.operators = member.output<C>(gradient.d_values, {count, given.entries()});
  result.wanted = reordered(given.layout(member), product.order());
  std::fill_n(result.operators, count * given.entries(), C{});
  return result;
}

template <class T>
void adjoint(const Member& member, const Workers& team, const Arguments& given,
             const Record& record, const Buffer& d_states, const Gradient& gradient) {
  using C = Complex<T>;
  const Product<T> product = given.product<T>(member);
  const Index n = product.size(), columns = product.columns, outputs = product.stops.count();
  const C* seeds = member.input<C>(d_states, {outputs, n, columns});
  const Cotangents<T> result = cleared(gradient, member, given, product);
  const Index groups = *member.input<std::int32_t>(record.groups, {});
  require(0 <= groups && groups <= record.room<T>(), "the propagators are not all there");
  if (groups > 0) {
    const C* initial = member.input<C>(given.initial, {n, columns});
    const C* propagators =
        member.input<C>(record.propagators, {axis(record.propagators, -3), n, n});
    return Segments<T>(product, groups, team).adjoint(initial, propagators, seeds, result);
  }
  const C* states = member.input<C>(record.states, {outputs, n, columns});
  const C* final = states + (outputs - 1) * n * columns;
  in_turn(product, team, [&](const auto& strategy) { strategy.adjoint(final, seeds, result); });
}

ffi::Error call_forward(ffi::ThreadPool pool, Buffer values, Buffer rows, Buffer columns,
                        Buffer weights, Buffer poles, Buffer stops, Buffer initial, Output states,
                        Output propagators, Output groups) {
  const Arguments given{values, rows, columns, weights, poles, stops, initial};
  const Record record{*states, *propagators, *groups};
  return for_members(pool, *states, 3, [&](const Member& member, const Workers& team) {
    forward<Real>(member, team, given, record);
  });
}

ffi::Error call_adjoint(ffi::ThreadPool pool, Buffer values, Buffer rows, Buffer columns,
                        Buffer weights, Buffer poles, Buffer stops, Buffer initial, Buffer states,
                        Buffer propagators, Buffer groups, Buffer d_states, Output d_values,
                        Output d_weights, Output d_initial) {
  const Arguments given{values, rows, columns, weights, poles, stops, initial};
  const Record record{states, propagators, groups};
  const Gradient gradient{*d_values, *d_weights, *d_initial};
  return for_members(pool, *d_initial, 2, [&](const Member& member, const Workers& team) {
    adjoint<Real>(member, team, given, record, d_states, gradient);
  });
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(cayley_jax_forward, call_forward,
                              binding<7>().Ret<Buffer>().Ret<Buffer>().Ret<Buffer>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(cayley_jax_adjoint, call_adjoint,
                              binding<11>().Ret<Buffer>().Ret<Buffer>().Ret<Buffer>());

extern "C" int cayley_jax_lanes() { return kLanes<Real>; }

#pragma GCC visibility pop

}  // namespace cayley
