// The vector functions against the standard library's.
#pragma once

#include "gpdpfa/detail/random/binomials.hpp"
#include "gpdpfa/detail/random/factorial.hpp"
#include "gpdpfa/detail/simd/math.hpp"
#include "harness.hpp"

namespace tests {

template <class T>
void functions_are_good_to_four_ulps() {
  namespace simd = detail::simd;
  const auto near = [](T got, long double exact) {
    return std::abs(got - exact) <= 4 * std::numeric_limits<T>::epsilon() * std::abs(exact);
  };
  const double range = -std::log(std::numeric_limits<T>::min()) - 2;
  for (int i = -20'000; i <= 20'000; ++i) {
    const auto power = static_cast<T>(range * std::pow(i / 20'000.0, 3));
    const T x = std::exp(power);
    const T negative = -std::abs(power);
    const auto at = " at " + std::to_string(power);
    check(near(simd::log(simd::broadcast(x))[1], logl(x)), "log" + at);
    check(near(simd::log1p(simd::broadcast(x))[1], log1pl(x)), "log1p" + at);
    check(near(simd::inverse_sqrt(simd::broadcast(x))[1], 1 / sqrtl(x)), "inverse_sqrt" + at);
    if constexpr (std::is_same_v<T, double>) {
      check(near(simd::log1p_of_positive(simd::broadcast(x))[1], log1pl(x)), "positive log1p" + at);
    }
    check(near(simd::exp(simd::broadcast(negative))[1], expl(negative)), "exp" + at);
    check(near(simd::exp(simd::broadcast(-negative))[1], expl(-negative)), "rising exp" + at);
  }
  check(simd::exp(simd::broadcast(-std::numeric_limits<T>::infinity()))[0] == 0, "exp(-inf)");
}

inline void sin_and_cos_are_good_on_half_a_turn() {
  for (int i = 0; i <= 10'000; ++i) {
    const double x = std::numbers::pi * i / 10'000;
    check(std::abs(detail::simd::sin(detail::simd::broadcast(-x))[0] + std::sin(x)) < 2e-15, "sin");
    check(std::abs(detail::simd::cos(detail::simd::broadcast(x))[0] - std::cos(x)) < 2e-15, "cos");
  }
}

inline void log_factorial_matches_lgamma() {
  for (const double k : {0.0, 1.0, 2.0, 15.0, 16.0, 17.0, 1e3, 1e9, 9e15}) {
    const double exact = std::lgamma(k + 1);
    check(std::abs(detail::log_factorial(k) - exact) <= 1e-13 * exact, std::to_string(k));
  }
  for (const double x : {1e-300, 1e-5, 0.5, 1.0, 7.99, 8.0, 123.4, 1e15}) {
    const double error = detail::simd::lgamma(detail::simd::broadcast(x))[0] - std::lgamma(x);
    check(std::abs(error) <= 1e-11 + 1e-15 * std::abs(std::lgamma(x)), std::to_string(x));
  }
}

// On both sides of each step of the distribution function, where an expansion would err first.
inline void binomial_quantiles_match_the_summed_masses() {
  namespace simd = detail::simd;
  for (const double p : {0.5, 0.3, 0.1, 0.01, 1e-4}) {
    for (const double variance : {8.5, 12.0, 30.0, 200.0, 5000.0}) {
      const double n = std::ceil(variance / (p * (1 - p)));
      long double below = 0;
      long double log_mass = n * log1pl(-p);
      for (int k = 0; below < 1 - 1e-7; ++k) {
        below += expl(log_mass);
        log_mass += logl((n - k) / (k + 1.0L) * p / (1.0L - p));
        if (below < 1e-7 || below > 1 - 1e-7) continue;
        double w = 0;
        for (int halvings = 0; halvings < 36; ++halvings) {
          const double stride = std::ldexp(4, -halvings);
          w += erfcl(-w / std::numbers::sqrt2) / 2 < below ? stride : -stride;
        }
        for (const int side : {0, 1}) {
          const auto at = simd::broadcast(w + (side == 0 ? -1e-5 : 1e-5));
          const auto found =
              detail::binomial_from_normal(simd::broadcast(n), simd::broadcast(p), at, at < 99);
          check(found[0] == k + side, "quantile " + std::to_string(k) + " of " + std::to_string(n));
        }
      }
    }
  }
}

inline Suite math_suite() {
  return {{"math/float", functions_are_good_to_four_ulps<float>},
          {"math/double", functions_are_good_to_four_ulps<double>},
          {"math/binomial_quantiles", binomial_quantiles_match_the_summed_masses},
          {"math/cos", sin_and_cos_are_good_on_half_a_turn},
          {"math/log_factorial", log_factorial_matches_lgamma}};
}

}  // namespace tests
