// How an observed cell relates to its latent count.
#pragma once

#include <cstdint>

#include "gpdpfa/random/poisson.hpp"

namespace gpdpfa {

struct Poisson {
  static constexpr std::int64_t largest_count = max_count;

  static std::int64_t latent_count(Stream& /*rng*/, std::int64_t observed, double /*rate*/) {
    return observed;
  }

  // ln p(count) - ln p(0), but for the factorial.
  static simd::Doubles log_odds(simd::Doubles count, simd::Doubles rate) {
    return count * simd::log(rate);
  }
};

struct Bernoulli {
  static constexpr std::int64_t largest_count = 1;

  // Eq. 9.
  static std::int64_t latent_count(Stream& rng, std::int64_t /*observed*/, double rate) {
    return truncated_poisson(rng, rate);
  }

  // ln(exp(rate) - 1).
  static simd::Doubles log_odds(simd::Doubles /*count*/, simd::Doubles rate) {
    return rate + simd::log(rate < 1e-5 ? rate * (1 - rate / 2) : 1 - simd::exp(-rate));
  }
};

}  // namespace gpdpfa
