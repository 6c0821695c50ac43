// How an observed cell relates to its latent count.
#pragma once

#include <cstdint>

#include "gpdpfa/random/poisson.hpp"

namespace gpdpfa {

struct Poisson {
  static constexpr std::int64_t largest_count = max_count;

  static void draw_latent_counts(Stream& /*rng*/, simd::Doubles /*rates*/,
                                 std::int64_t* /*counts*/) {}

  // ln p(count) - ln p(0), but for the factorial.
  static simd::Doubles log_odds(simd::Doubles count, simd::Doubles rate) {
    return count * simd::log(rate);
  }
};

struct Bernoulli {
  static constexpr std::int64_t largest_count = 1;

  // Eq. 9: replaces each one by its latent count.
  static void draw_latent_counts(Stream& rng, simd::Doubles rates, std::int64_t* counts) {
    truncated_poisson(rng, rates, simd::bits(simd::load(counts) > 0), counts);
  }

  // ln(exp(rate) - 1).
  static simd::Doubles log_odds(simd::Doubles /*count*/, simd::Doubles rate) {
    return rate + simd::log(rate < 1e-5 ? rate * (1 - rate / 2) : 1 - simd::exp(-rate));
  }
};

}  // namespace gpdpfa
