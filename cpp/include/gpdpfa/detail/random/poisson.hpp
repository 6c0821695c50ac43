// Poisson variates, plain and truncated to be positive.
#pragma once

#include <cmath>
#include <cstdint>
#include <stdexcept>

#include "gpdpfa/detail/random/factorial.hpp"
#include "gpdpfa/detail/random/stream.hpp"

namespace gpdpfa::detail {

// Counts pass through doubles, which hold whole numbers up to 2^53.
inline constexpr std::int64_t max_count = std::int64_t{1} << 53;

// Below this rate, inversion is the quicker method.
inline constexpr double largest_small_rate = 10;

inline std::int64_t poisson_by_inversion(double u, double rate, double mass_at_zero) {
  double mass = mass_at_zero;
  std::int64_t k = 0;
  while (u > mass && mass > 0) {
    u -= mass;
    mass *= rate / static_cast<double>(++k);
  }
  return k;
}

// The masses may round to a sum below u, so a lane stops where they no longer count.
template <class V>
V poisson_by_inversion(V u, V rates, V mass) {
  using T = simd::Element<V>;
  V count{};
  for (T k = 1;; ++k) {
    const auto more = (u > mass) & (mass > std::numeric_limits<T>::epsilon() / 16);
    if (!simd::any(more)) return count;
    count = more ? count + 1 : count;
    u -= mass;
    mass *= rates * (1 / k);
  }
}

// (exp(x) - 1) / x, for |x| up to 1.
template <class V>
[[gnu::always_inline]] inline V exprel(V x) {
  constexpr auto coefficient = [](int power) { return simd::exp_coefficient(power + 1); };
  return simd::power_series<sizeof(simd::Element<V>) == 4 ? 10 : 18, coefficient>(x);
}

// Pois+ for small rates. The masses are in units of the first, and two turns are taken before each
// question, since a branch there could not be foreseen.
template <class V>
[[gnu::always_inline]] inline V truncated_poisson_by_inversion(V u, V rates) {
  using T = simd::Element<V>;
  V all = exprel(rates);
  if (simd::any(rates > 1)) all = rates > 1 ? (1 / simd::exp(-rates) - 1) / rates : all;
  V rest = u * all - 1;
  V mass = V{} + 1;
  V count = mass;
  for (T k = 2;; k += 2) {
    count = rest > 0 ? count + 1 : count;
    rest -= mass *= rates * (1 / k);
    count = rest > 0 ? count + 1 : count;
    rest -= mass *= rates * (1 / (k + 1));
    rest = mass > std::numeric_limits<T>::epsilon() / 16 ? rest : V{};
    if (!simd::any(rest > 0)) return count;
  }
}

// Transformed rejection, PTRS (Hormann 1993), for rates of 10 and more.
inline std::int64_t poisson_by_rejection(Stream& rng, double rate) {
  if (!(rate <= static_cast<double>(max_count))) {
    throw std::overflow_error("a Poisson rate is above 2^53, the largest count");
  }
  const double b = 0.931 + 2.53 * std::sqrt(rate);
  const double a = -0.059 + 0.02483 * b;
  while (true) {
    const double u = rng.uniform() - 0.5;
    const double v = rng.uniform();
    const double margin = 0.5 - std::abs(u);
    const double k = std::floor((2 * a / margin + b) * u + rate + 0.43);
    if (margin >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return static_cast<std::int64_t>(k);
    if (k < 0 || (margin < 0.013 && v > margin)) continue;
    const double height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b);
    if (std::log(height) <= log_poisson_probability(k, rate)) return static_cast<std::int64_t>(k);
  }
}

inline std::int64_t poisson(Stream& rng, double rate) {
  if (!(rate < largest_small_rate)) return poisson_by_rejection(rng, rate);
  const double u = rng.uniform();
  // exp(-rate) is at least 1 - rate, which settles most small rates without it.
  return u <= 1 - rate ? 0 : poisson_by_inversion(u, rate, std::exp(-rate));
}

// Pois+ by the paper's rejection scheme (section 3.2), which accepts 63% of proposals or more.
// Where all rates are below 1, inversion is quicker. The wanted lanes must have small rates; the
// others give zero.
template <class V, class Mask>
V truncated_poisson(Stream& rng, V rates, Mask wanted) {
  using T = simd::Element<V>;
  rates = wanted ? rates : V{};
  if (!simd::any(rates >= 1)) {
    return wanted ? truncated_poisson_by_inversion(rng.uniforms<T>(), rates) : V{};
  }
  const V mass_at_zero = simd::exp(-rates);
  const auto below_one = rates < 1;
  V result{};
  do {
    const V y = poisson_by_inversion(wanted ? rng.uniforms<T>() : V{}, rates, mass_at_zero);
    result = wanted ? (below_one ? y + 1 : y) : result;
    wanted &= below_one ? rng.uniforms<T>() * (y + 1) >= 1 : y == 0;
  } while (simd::any(wanted));
  return result;
}

inline std::int64_t truncated_poisson(Stream& rng, double rate) {
  if (rate < largest_small_rate) {
    const auto first_lane = simd::lane_numbers<double>() == 0;
    return static_cast<std::int64_t>(truncated_poisson(rng, simd::broadcast(rate), first_lane)[0]);
  }
  while (true) {
    if (const std::int64_t y = poisson_by_rejection(rng, rate); y > 0) return y;
  }
}

// Logarithmic(p) with q = -ln(1 - p), from two uniforms. It is geometric, with the ratio
// 1 - exp(-q u) (Kemp 1981). That is below q u, which settles most lanes at 1.
template <class V>
[[gnu::always_inline]] inline V logarithmic(V q, V u, V v) {
  const V x = q * u;
  const auto may_grow = v < x;
  if (!simd::any(may_grow)) return V{} + 1;
  V log_ratio = simd::log(x * exprel(-x));
  if (simd::any(x > 1)) log_ratio = x > 1 ? simd::log1p(-simd::exp(-x)) : log_ratio;
  return may_grow ? 1 + simd::floor(simd::log(v) / log_ratio) : V{} + 1;
}

}  // namespace gpdpfa::detail
