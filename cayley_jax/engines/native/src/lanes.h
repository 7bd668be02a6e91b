// Complex arithmetic on SIMD vectors, with real and imaginary parts apart.
#pragma once

#include <cstdint>
#include <vector>

namespace cayley {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
};

// One real number a lane.
template <class T>
using Vector = typename VectorOf<T>::Type;

// `Part` is a real number or a Vector. The former is laid out as XLA's complex types are.
template <class Part>
struct Complex {
  Part re, im;
};

// One complex number a lane.
template <class T>
using Lanes = Complex<Vector<T>>;

template <class Part>
inline Complex<Part> operator+(Complex<Part> a, Complex<Part> b) {
  return {a.re + b.re, a.im + b.im};
}

template <class Part>
inline Complex<Part> operator-(Complex<Part> a, Complex<Part> b) {
  return {a.re - b.re, a.im - b.im};
}

template <class A, class B>
inline auto operator*(Complex<A> a, Complex<B> b) -> Complex<decltype(a.re * b.re)> {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// sum += a b, in an order that compiles to four fused multiply-adds.
template <class Part, class A, class B>
inline void add_product(Complex<Part>& sum, Complex<A> a, Complex<B> b) {
  sum = {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

// sum -= a b, likewise.
template <class Part, class A, class B>
inline void subtract_product(Complex<Part>& sum, Complex<A> a, Complex<B> b) {
  sum = {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

// sum += a b, for a real a.
template <class Part, class A, class B>
inline void add_scaled(Complex<Part>& sum, A a, Complex<B> b) {
  sum = {sum.re + a * b.re, sum.im + a * b.im};
}

template <class Part>
inline Complex<Part> conj(Complex<Part> a) {
  return {a.re, -a.im};
}

template <class Part>
inline Part squared_modulus(Complex<Part> a) {
  return a.re * a.re + a.im * a.im;
}

template <class Part>
inline Complex<Part> reciprocal(Complex<Part> a) {
  const Part scale = 1 / squared_modulus(a);
  return {a.re * scale, -a.im * scale};
}

// Copies one lane of `count` numbers out.
template <class T>
void read_lane(const Lanes<T>* from, int lane, Index count, Complex<T>* to) {
  for (Index i = 0; i < count; ++i) to[i] = {from[i].re[lane], from[i].im[lane]};
}

// Adds `count` numbers to one lane.
template <class T>
void add_to_lane(const Complex<T>* from, int lane, Index count, Lanes<T>* to) {
  for (Index i = 0; i < count; ++i) {
    to[i].re[lane] += from[i].re;
    to[i].im[lane] += from[i].im;
  }
}

}  // namespace cayley
