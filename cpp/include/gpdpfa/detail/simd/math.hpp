// Elementary functions on vectors, good to a few units in the last place.
#pragma once

#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <numbers>

#include "gpdpfa/detail/simd/vector.hpp"

namespace gpdpfa::detail::simd {

template <class T>
inline constexpr int mantissa_bits = std::numeric_limits<T>::digits - 1;

// The first `Terms` terms of a power series. Even and odd powers run side by side, which halves
// the latency.
template <int Terms, auto Coefficient, class V>
[[gnu::always_inline]] inline V power_series(V x) {
  static_assert(Terms % 2 == 0);
  static constexpr auto coefficients = [] {
    std::array<Element<V>, Terms> table{};
    for (int i = 0; i < Terms; ++i) table[i] = static_cast<Element<V>>(Coefficient(i));
    return table;
  }();
  const V square = x * x;
  V even = broadcast(coefficients[Terms - 2]);
  V odd = broadcast(coefficients[Terms - 1]);
#pragma GCC unroll 8
  for (int i = Terms - 4; i >= 0; i -= 2) {
    even = even * square + coefficients[i];
    odd = odd * square + coefficients[i + 1];
  }
  return even + odd * x;
}

constexpr double exp_coefficient(int power) {
  double value = 1;
  for (int i = 2; i <= power; ++i) value /= i;
  return value;
}
constexpr double sin_coefficient(int i) {
  return (i % 2 == 0 ? 1 : -1) * exp_coefficient(2 * i + 1);
}
constexpr double log_coefficient(int i) { return 2.0 / (2 * i + 1); }

// For x >= 0; zero counts as half the smallest normal number. With x = m 2^e and m near 1,
// ln m = 2 atanh(s) for s = (m - 1) / (m + 1), and |s| < 0.172.
template <class V>
[[gnu::always_inline]] inline V log(V x) {
  using T = Element<V>;
  using Words = Vec<Word<T>>;
  constexpr auto one = std::bit_cast<Word<T>>(T{1});
  constexpr auto low_end = std::bit_cast<Word<T>>(std::numbers::sqrt2_v<T> / 2);
  constexpr Word<T> unit = Word<T>{1} << mantissa_bits<T>;
  const Words shifted = std::bit_cast<Words>(x) + (one - low_end);
  const V m = std::bit_cast<V>((shifted & (unit - 1)) + low_end);
  // An integer in the low bits of 2^mantissa_bits converts without a conversion instruction.
  const V e = std::bit_cast<V>((shifted >> mantissa_bits<T>) | std::bit_cast<Word<T>>(T{unit})) -
              T{unit + (one >> mantissa_bits<T>)};
  const V s = (m - 1) / (m + 1);
  return e * std::numbers::ln2_v<T> +
         s * power_series<sizeof(T) == 4 ? 4 : 10, log_coefficient>(s * s);
}

template <class V>
[[gnu::always_inline]] inline V log1p(V x) {
  const V rounded = 1 + x;
  return log(rounded) + (x - (rounded - 1)) / rounded;
}

// For x >= 0. Near zero it needs only the series of `log`, and most of the time only three terms.
[[gnu::always_inline]] inline Doubles log1p_of_positive(Doubles x) {
  if (!any(x > 1e-5)) return x * (1 - x * (0.5 - x * (1.0 / 3)));
  if (any(x > std::numbers::sqrt2 - 1)) return log1p(x);
  const Doubles s = x / (2 + x);
  return s * power_series<10, log_coefficient>(s * s);
}

// For any x that does not overflow, minus infinity included. Results below the normal numbers are
// zero.
template <class V>
[[gnu::always_inline]] inline V exp(V x) {
  using T = Element<V>;
  using Words = Vec<Word<T>>;
  constexpr T lowest = std::numeric_limits<T>::min_exponent * std::numbers::ln2_v<T>;
  constexpr T rounder = T{Word<T>{3} << (mantissa_bits<T> - 1)};
  // ln 2 in two parts; the first is short enough that its multiples are exact.
  constexpr T ln2_head = 355.0 / 512;
  constexpr auto ln2_tail = static_cast<T>(-2.12194440054690582768e-4);
  const V rounded = x * std::numbers::log2e_v<T> + rounder;
  const V n = rounded - rounder;
  const V near_one =
      power_series<sizeof(T) == 4 ? 8 : 14, exp_coefficient>(x - n * ln2_head - n * ln2_tail);
  const Words scaled =
      std::bit_cast<Words>(near_one) + (std::bit_cast<Words>(rounded) << mantissa_bits<T>);
  return x > lowest ? std::bit_cast<V>(scaled) : V{};
}

// ln Gamma(x) for x > 0, to an absolute error of 1e-11 where it is small: Stirling's series,
// after moving a small x up by 8.
inline Doubles lgamma(Doubles x) {
  const auto small = x < 8;
  Doubles product = x;
  for (int i = 1; i < 8; ++i) product *= x + static_cast<double>(i);
  const Doubles z = small ? x + 8 : x;
  const Doubles r = 1 / z;
  const Doubles r2 = r * r;
  const Doubles series = r * (1.0 / 12 - r2 * (1.0 / 360 - r2 * (1.0 / 1260 - r2 * (1.0 / 1680))));
  constexpr double log_root_two_pi = 0.918938533204672742;
  return (z - 0.5) * log(z) - z + log_root_two_pi + series - (small ? log(product) : Doubles{});
}

// These two are for |x| <= pi. They fold it to a quarter turn, where the series does not cancel.
template <class V>
[[gnu::always_inline]] inline V cos(V x) {
  const V y = std::numbers::pi_v<Element<V>> / 2 - max(x, -x);
  return y * power_series<sizeof(Element<V>) == 4 ? 6 : 12, sin_coefficient>(y * y);
}

template <class V>
[[gnu::always_inline]] inline V sin(V x) {
  const V size = cos(std::numbers::pi_v<Element<V>> / 2 - max(x, -x));
  return x < 0 ? -size : size;
}

template <class V>
[[gnu::always_inline]] inline V floor(V x) {
#if GPDPFA_VECTOR_BYTES == 64
  if constexpr (sizeof(Element<V>) == 4) {
    return _mm512_maskz_roundscale_ps(0xFFFF, x, _MM_FROUND_FLOOR);
  } else {
    return _mm512_maskz_roundscale_pd(0xFF, x, _MM_FROUND_FLOOR);
  }
#elif GPDPFA_VECTOR_BYTES == 32
  if constexpr (sizeof(Element<V>) == 4) {
    return _mm256_floor_ps(x);
  } else {
    return _mm256_floor_pd(x);
  }
#else
  return by_lane<Element<V>>([&](std::size_t lane) { return std::floor(x[lane]); });
#endif
}

// The loop compiles to one instruction under -fno-math-errno.
template <class V>
[[gnu::always_inline]] inline V sqrt(V x) {
#if GPDPFA_VECTOR_BYTES == 64
  if constexpr (sizeof(Element<V>) == 4) {
    return _mm512_maskz_sqrt_ps(0xFFFF, x);
  } else {
    return _mm512_maskz_sqrt_pd(0xFF, x);
  }
#else
  for (std::size_t lane = 0; lane < lanes<Element<V>>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
#endif
}

// For normal numbers. A Newton step on the processor's estimate spares the slow divider.
template <class V>
[[gnu::always_inline]] inline V inverse_sqrt(V x) {
#if GPDPFA_VECTOR_BYTES >= 32
  if constexpr (sizeof(Element<V>) == 4) {
#if GPDPFA_VECTOR_BYTES == 64
    const V guess = _mm512_maskz_rsqrt14_ps(0xFFFF, x);
#else
    const V guess = _mm256_rsqrt_ps(x);
#endif
    return guess + guess * (0.5F - (x * guess) * (0.5F * guess));
  }
#endif
  return 1 / sqrt(x);
}

}  // namespace gpdpfa::detail::simd
