// How an observed cell relates to its latent count.
#pragma once

#include <cstdint>

#include "gpdpfa/random/poisson.hpp"

namespace gpdpfa {

struct Poisson {
  static constexpr std::int64_t largest_count = max_count;
  static constexpr bool has_latent_counts = false;

  static std::int64_t draw_latent_count(Stream& /*rng*/, double /*rate*/, std::int64_t observed) {
    return observed;
  }

  // ln p(count) - ln p(0), but for the factorial.
  static simd::Doubles log_odds(simd::Doubles count, simd::Doubles rate) {
    return count * simd::log(rate);
  }
};

struct Bernoulli {
  static constexpr std::int64_t largest_count = 1;
  static constexpr bool has_latent_counts = true;

  // Eq. 9: the count behind a one.
  static std::int64_t draw_latent_count(Stream& rng, double rate, std::int64_t /*observed*/) {
    return truncated_poisson(rng, rate);
  }

  // The same for the wanted lanes, whose rates must be small.
  template <class V, class Mask>
  static V draw_latent_counts(Stream& rng, V rates, Mask wanted) {
    return truncated_poisson(rng, rates, wanted);
  }

  // ln(exp(rate) - 1).
  static simd::Doubles log_odds(simd::Doubles /*count*/, simd::Doubles rate) {
    return rate + simd::log(rate < 1e-5 ? rate * (1 - rate / 2) : 1 - simd::exp(-rate));
  }
};

}  // namespace gpdpfa
