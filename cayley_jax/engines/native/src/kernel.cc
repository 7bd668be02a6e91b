// The entry points that `jax.ffi` calls. Every failure comes back as an error, never a crash.
#include <algorithm>
#include <exception>
#include <functional>
#include <numeric>

#include "adjoint.h"
#include "batch.h"
#include "forward.h"
#include "workers.h"
#include "xla/ffi/api/ffi.h"

namespace cayley {
namespace {

using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

// The arguments that both directions take.
struct Arguments {
  Input operators, weights, poles, stops, initial;
};

template <class T>
Product<T> read_product(const Member& member, const Arguments& given, Index segments) {
  const Index count = axis(given.operators, -3), n = axis(given.operators, -1);
  const Index rows = axis(given.weights, -2), columns = axis(given.initial, -1);
  const Index pole_count = axis(given.poles, -1), outputs = axis(given.stops, -1);
  require(n > 0 && columns > 0 && outputs > 0, "the state or the list of stops is empty");
  require(segments > 0 && segments % kLanes<T> == 0, "the segments do not fill the lanes");
  const auto* poles = member.input<Complex<T>>(given.poles, {pole_count});
  const auto* stops = member.input<std::int32_t>(given.stops, {outputs});
  require(stops[0] >= 0 && std::is_sorted(stops, stops + outputs) && stops[outputs - 1] <= rows,
          "the stops must be sorted and lie within the table of weights");
  return {Operators<T>(member.input<Complex<T>>(given.operators, {count, n, n}), count, n),
          member.input<T>(given.weights, {rows, count}),
          {poles, poles + pole_count},
          {stops, stops + outputs},
          columns,
          segments / kLanes<T>};
}

// Calls task(T{}, member, workers) for each member of the batch, in the precision of `states`.
// Threads go to the members if there are enough of them, and else to each member's groups.
template <class Task>
ffi::Error for_members(ffi::ThreadPool& pool, const Input& states, std::size_t rank, Task task) {
  try {
    const std::vector<Index> batch = batch_axes(states, rank);
    const Index members = std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies());
    const Workers all(pool), one;
    const bool enough = members >= all.threads();
    (enough ? all : one).for_each(members, [&](Index index) {
      const Member member(batch, index);
      if (states.element_type() == ffi::DataType::C64) {
        task(float{}, member, enough ? one : all);
      } else {
        task(double{}, member, enough ? one : all);
      }
    });
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted,
            "cayley_jax: the native engine ran out of memory; engine=\"scan\" needs less"};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("cayley_jax: ") + error.what());
  }
}

ffi::Error call_forward(ffi::ThreadPool pool, Input operators, Input weights, Input poles,
                        Input stops, Input initial, Output states, Output propagators) {
  return for_members(pool, *states, 3, [&](auto real, const Member& member, const Workers& team) {
    using T = decltype(real);
    using C = Complex<T>;
    const auto product = read_product<T>(member, {operators, weights, poles, stops, initial},
                                         axis(*propagators, -3));
    const Index n = product.size(), columns = product.columns;
    forward(product, member.input<C>(initial, {n, columns}), team,
            member.output<C>(*states, {axis(stops, -1), n, columns}),
            member.output<C>(*propagators, {product.segments(), n, n}));
  });
}

// `d_operators` has a leading length of zero if it is not wanted.
ffi::Error call_adjoint(ffi::ThreadPool pool, Input operators, Input weights, Input poles,
                        Input stops, Input initial, Input propagators, Input d_states,
                        Output d_operators, Output d_weights, Output d_initial) {
  return for_members(
      pool, *d_initial, 2, [&](auto real, const Member& member, const Workers& team) {
        using T = decltype(real);
        using C = Complex<T>;
        const auto product = read_product<T>(member, {operators, weights, poles, stops, initial},
                                             axis(propagators, -3));
        const Index n = product.size(), columns = product.columns;
        const Index count = product.operators.count(), rows = axis(weights, -2);
        Cotangents<T> result{nullptr, member.output<T>(*d_weights, {rows, count}),
                             member.output<C>(*d_initial, {n, columns})};
        std::fill_n(result.weights, rows * count, T{});
        if (axis(*d_operators, -3) > 0) {
          result.operators = member.output<C>(*d_operators, {count, n, n});
          std::fill_n(result.operators, count * n * n, C{});
        }
        Adjoint<T>(product, member.input<C>(initial, {n, columns}),
                   member.input<C>(propagators, {product.segments(), n, n}),
                   member.input<C>(d_states, {axis(stops, -1), n, columns}))
            .run(team, result);
      });
}

// The thread pool, then the five Arguments.
auto bind_arguments() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Input>()
      .Arg<Input>()
      .Arg<Input>()
      .Arg<Input>()
      .Arg<Input>();
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(cayley_jax_forward, call_forward,
                              bind_arguments().Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(cayley_jax_adjoint, call_adjoint,
                              bind_arguments()
                                  .Arg<Input>()
                                  .Arg<Input>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>());

extern "C" int cayley_jax_vector_bytes() { return kVectorBytes; }

#pragma GCC visibility pop

}  // namespace cayley
