// Poisson variates, plain and truncated to be positive.
#pragma once

#include <cmath>
#include <cstdint>
#include <stdexcept>

#include "gpdpfa/random/factorial.hpp"
#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {

// Counts pass through doubles, which hold whole numbers up to 2^53.
inline constexpr std::int64_t max_count = std::int64_t{1} << 53;

namespace detail {

inline std::int64_t poisson_by_inversion(double u, double rate, double mass_at_zero) {
  double mass = mass_at_zero;
  std::int64_t k = 0;
  while (u > mass && mass > 0) {
    u -= mass;
    mass *= rate / static_cast<double>(++k);
  }
  return k;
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

}  // namespace detail

inline std::int64_t poisson(Stream& rng, double rate) {
  if (!(rate < 10)) return detail::poisson_by_rejection(rng, rate);
  const double u = rng.uniform();
  // exp(-rate) is at least 1 - rate, which settles most small rates without it.
  return u <= 1 - rate ? 0 : detail::poisson_by_inversion(u, rate, std::exp(-rate));
}

// Pois+ by the paper's rejection scheme (section 3.2), which accepts 63% of proposals or more.
// Writes to the lanes of `out` that `wanted` names; they must hold 1 on entry.
inline void truncated_poisson(Stream& rng, simd::Doubles rates, unsigned wanted,
                              std::int64_t* out) {
  const auto masses_at_zero = simd::exp(-rates);
  const auto first_uniforms = rng.uniforms();
  // Below a rate of 1 a proposal of zero is always accepted, and gives the 1 already in place.
  wanted &= ~simd::bits((rates < 1) & (first_uniforms <= masses_at_zero));
  simd::for_each_lane(wanted, [&](std::size_t lane) {
    const double rate = rates[lane];
    for (double u = first_uniforms[lane];; u = rng.uniform()) {
      const std::int64_t y = rate < 10 ? detail::poisson_by_inversion(u, rate, masses_at_zero[lane])
                                       : detail::poisson_by_rejection(rng, rate);
      out[lane] = rate < 1 ? y + 1 : y;
      if (rate < 1 ? rng.uniform() * static_cast<double>(y + 1) < 1 : y > 0) break;
    }
  });
}

inline std::int64_t truncated_poisson(Stream& rng, double rate) {
  std::int64_t count = 1;
  truncated_poisson(rng, simd::broadcast(rate), 1, &count);
  return count;
}

}  // namespace gpdpfa
