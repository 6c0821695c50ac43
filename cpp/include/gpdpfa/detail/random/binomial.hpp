// One binomial variate, for up to 2^53 trials, in constant expected time.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>

#include "gpdpfa/detail/random/factorial.hpp"
#include "gpdpfa/detail/random/stream.hpp"

namespace gpdpfa::detail {

inline double binomial_by_inversion(Stream& rng, double n, double p) {
  double u = rng.uniform();
  if (u <= 1 - n * p) return 0;  // (1 - p)^n is at least 1 - np.
  const double odds = p / (1 - p);
  double mass = std::exp(n * std::log1p(-p));
  double k = 0;
  while (u > mass && k < n && mass > 0) {
    u -= mass;
    mass *= odds * (n - k) / (k + 1);
    ++k;
  }
  return k;
}

inline double log_ratio_to_mode(double n, double p, double k) {
  if (k < 0 || k > n) return -std::numeric_limits<double>::infinity();
  const double mode = std::floor((n + 1) * p);
  return (mode + 0.5) * std::log1p((mode - k) / (k + 1)) +
         (n - mode + 0.5) * std::log1p((k - mode) / (n - k + 1)) +
         (k - mode) * std::log(p * (n - k + 1) / ((1 - p) * (k + 1))) + stirling_error(mode) +
         stirling_error(n - mode) - stirling_error(k) - stirling_error(n - k);
}

// Transformed rejection, BTRS (Hormann 1993), for np >= 10 and p <= 1/2.
inline double binomial_by_rejection(Stream& rng, double n, double p) {
  const double deviation = std::sqrt(n * p * (1 - p));
  const double b = 1.15 + 2.53 * deviation;
  const double a = -0.0873 + 0.0248 * b + 0.01 * p;
  while (true) {
    const double u = rng.uniform() - 0.5;
    const double v = rng.uniform();
    const double margin = 0.5 - std::abs(u);
    const double k = std::floor((2 * a / margin + b) * u + n * p + 0.5);
    if (margin >= 0.07 && v * b <= 0.92 * b - 4.2) return k;
    const double height = v * (2.83 + 5.1 / b) * deviation / (a / (margin * margin) + b);
    if (std::log(height) <= log_ratio_to_mode(n, p, k)) return k;
  }
}

inline std::int64_t binomial(Stream& rng, std::int64_t trials, double p) {
  if (trials <= 0 || !(p > 0)) return 0;
  if (p >= 1) return trials;
  const auto n = static_cast<double>(trials);
  const double rarer = p > 0.5 ? 1 - p : p;
  const auto k = static_cast<std::int64_t>(n * rarer < 10 ? binomial_by_inversion(rng, n, rarer)
                                                          : binomial_by_rejection(rng, n, rarer));
  return p > 0.5 ? trials - k : k;
}

}  // namespace gpdpfa::detail
