// How an observed cell relates to its latent count. Only bursts have a q, the log dispersion.
#pragma once

#include <cstdint>

#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/poisson.hpp"

namespace gpdpfa::detail {

struct Poisson {
  static constexpr std::int64_t largest_count = max_count;
  static constexpr bool is_binary = false;
  static constexpr bool has_bursts = false;

  static std::int64_t draw_latent_count(Stream& /*rng*/, double /*rate*/, std::int64_t observed,
                                        double /*q*/) {
    return observed;
  }

  // ln p(count) - ln p(0), but for the factorial.
  static simd::Doubles log_odds(simd::Doubles count, simd::Doubles rate, simd::Doubles /*q*/) {
    return count * simd::log(rate);
  }
};

struct Bernoulli {
  static constexpr std::int64_t largest_count = 1;
  static constexpr bool is_binary = true;
  static constexpr bool has_bursts = false;

  // Eq. 9: the count behind a one.
  static std::int64_t draw_latent_count(Stream& rng, double rate, std::int64_t /*observed*/,
                                        double /*q*/) {
    return truncated_poisson(rng, rate);
  }

  // The same for the wanted lanes, whose rates must be small.
  template <class V, class Mask>
  static V draw_latent_counts(Stream& rng, V rates, Mask wanted) {
    return truncated_poisson(rng, rates, wanted);
  }

  // ln(exp(rate) - 1).
  template <class V>
  static V log_odds(V /*count*/, V rate, V /*q*/) {
    constexpr simd::Element<V> tiny = sizeof(simd::Element<V>) == 4 ? 3e-3 : 1e-5;
    return rate + simd::log(rate < tiny ? rate * (1 - rate / 2) : 1 - simd::exp(-rate));
  }
};

struct NegativeBinomial {
  static constexpr std::int64_t largest_count = max_count;
  static constexpr bool is_binary = false;
  static constexpr bool has_bursts = true;

  // The number of bursts in a count.
  static std::int64_t draw_latent_count(Stream& rng, double rate, std::int64_t observed, double q) {
    return crt(rng, observed, rate / q);
  }

  static simd::Doubles log_odds(simd::Doubles count, simd::Doubles rate, simd::Doubles q) {
    const auto shape = rate / q;
    return simd::lgamma(count + shape) - simd::lgamma(shape) + count * simd::log1p(-simd::exp(-q));
  }
};

}  // namespace gpdpfa::detail
