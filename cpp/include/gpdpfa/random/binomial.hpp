// Binomial variates for up to 2^53 trials, in constant expected time.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>

#include "gpdpfa/random/factorial.hpp"
#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {
namespace detail {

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

// The hat of transformed rejection, BTRS (Hormann 1993), for np >= 10 and p <= 1/2. V is a
// double or a vector of them.
template <class V>
struct BinomialHat {
  V n, p, deviation;
  V b = 1.15 + 2.53 * deviation;
  V a = -0.0873 + 0.0248 * b + 0.01 * p;

  // For a uniform between -1/2 and 1/2, which lies `margin` from the nearer end.
  [[nodiscard]] V proposal(V u, V margin) const { return (2 * a / margin + b) * u + n * p + 0.5; }
  [[nodiscard]] auto surely_accepts(V margin, V v) const {
    return (margin >= 0.07) & (v * b <= 0.92 * b - 4.2);
  }
  [[nodiscard]] V height(V margin, V v) const {
    return v * (2.83 * b + 5.1) * deviation * margin * margin / (b * (a + b * margin * margin));
  }
};

inline double log_ratio_to_mode(double n, double p, double k) {
  if (k < 0 || k > n) return -std::numeric_limits<double>::infinity();
  const double mode = std::floor((n + 1) * p);
  return (mode + 0.5) * std::log1p((mode - k) / (k + 1)) +
         (n - mode + 0.5) * std::log1p((k - mode) / (n - k + 1)) +
         (k - mode) * std::log(p * (n - k + 1) / ((1 - p) * (k + 1))) + stirling_error(mode) +
         stirling_error(n - mode) - stirling_error(k) - stirling_error(n - k);
}

inline double binomial_by_rejection(Stream& rng, double n, double p) {
  const BinomialHat<double> hat{n, p, std::sqrt(n * p * (1 - p))};
  while (true) {
    const double u = rng.uniform() - 0.5;
    const double v = rng.uniform();
    const double margin = 0.5 - std::abs(u);
    const double k = std::floor(hat.proposal(u, margin));
    if (hat.surely_accepts(margin, v) ||
        std::log(hat.height(margin, v)) <= log_ratio_to_mode(n, p, k))
      return k;
  }
}

// The same in the lanes that are `pending`. The normal density bounds the ratio to the mode on
// both sides (Kachitvichyanukul and Schmeiser 1988), so few lanes need the ratio itself.
inline simd::Doubles binomials_by_rejection(Stream& rng, simd::Doubles n, simd::Doubles p,
                                            auto pending) {
  const auto variance = n * p * (1 - p);
  const auto inverse = 1 / variance;
  const auto mode = simd::floor((n + 1) * p);
  const BinomialHat<simd::Doubles> hat{n, p, simd::sqrt(variance)};
  simd::Doubles result{};
  while (simd::any(pending)) {
    const auto u = rng.uniforms() - 0.5;
    const auto v = rng.uniforms();
    const auto margin = 0.5 - simd::max(u, -u);
    const auto k = simd::floor(hat.proposal(u, margin));
    result = pending ? k : result;
    pending &= ~hat.surely_accepts(margin, v);
    if (!simd::any(pending)) break;
    const auto log_height = simd::log(hat.height(margin, v));
    const auto d = simd::max(k - mode, mode - k);
    const auto excess = log_height + d * d * inverse / 2;
    const auto slack = d * inverse * (((d * (1.0 / 3) + 0.625) * d + 1.0 / 6) * inverse + 0.5);
    const auto settled = (d < variance / 2 - 1) & (simd::max(excess, -excess) > slack);
    pending &= ~(settled & (excess < 0));
    simd::for_each_lane(simd::bits(pending & ~settled), [&](std::size_t i) {
      if (log_height[i] <= log_ratio_to_mode(n[i], p[i], k[i])) pending[i] = 0;
    });
  }
  return result;
}

}  // namespace detail

inline std::int64_t binomial(Stream& rng, std::int64_t trials, double p) {
  if (trials <= 0 || !(p > 0)) return 0;
  if (p >= 1) return trials;
  const auto n = static_cast<double>(trials);
  const double rarer = p > 0.5 ? 1 - p : p;
  const auto k =
      static_cast<std::int64_t>(n * rarer < 10 ? detail::binomial_by_inversion(rng, n, rarer)
                                               : detail::binomial_by_rejection(rng, n, rarer));
  return p > 0.5 ? trials - k : k;
}

// With more trials, the chance of no success could underflow in single precision.
inline constexpr int most_trials_by_lane = 100;

// By inversion, in each lane. The chances must lie between 0 and 1.
template <class V>
V binomial_by_lane(Stream& rng, V trials, V p) {
  using T = simd::Element<V>;
  const auto flipped = p > T{0.5};
  const V rarer = flipped ? 1 - p : p;
  const V odds = rarer / (1 - rarer);
  V mass = simd::exp(trials * simd::log1p(-rarer));
  V u = rng.uniforms<T>();
  V count{};
  for (T k = 1;; ++k) {
    const auto more = (u > mass) & (k <= trials) & (mass > 0);
    if (!simd::any(more)) return flipped ? trials - count : count;
    count = more ? count + 1 : count;
    u = more ? u - mass : V{};
    mass = more ? mass * odds * (trials + 1 - k) * (1 / k) : V{};
  }
}

// For any trials and chances.
inline simd::Doubles binomials(Stream& rng, simd::Doubles trials, simd::Doubles p) {
  const auto rarer = simd::min(p, 1 - p);
  const auto many = trials * rarer >= 10;
  auto k = detail::binomials_by_rejection(rng, trials, rarer, many);
  if (const auto few = ~many & (trials * rarer > 0); simd::any(few)) {
    k += binomial_by_lane(rng, few ? trials : simd::Doubles{}, few ? rarer : simd::Doubles{});
  }
  return p > 0.5 ? trials - k : k;
}

}  // namespace gpdpfa
