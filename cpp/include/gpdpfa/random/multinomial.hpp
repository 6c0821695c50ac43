// The part of a large multinomial draw that is cheaper by binomials than token by token.
#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "gpdpfa/random/binomial.hpp"

namespace gpdpfa {

// A binomial costs about as much as this many tokens.
inline constexpr std::int64_t tokens_per_binomial = 24;

class HeavyCategories {
 public:
  // Calls give(category, share) for each category that expects many tokens, and zeroes its
  // weight. Returns the count that remains for the others. `weights` fills whole vectors.
  template <class Real, class Give>
  std::int64_t peel(Stream& rng, std::int64_t count, std::span<Real> weights, Give give) {
    const auto threshold =
        static_cast<Real>(total(weights) * tokens_per_binomial / static_cast<double>(count));
    heavy_.clear();
    for (std::size_t i = 0; i < weights.size(); i += simd::lanes<Real>) {
      simd::for_each_lane(simd::bits(simd::load(&weights[i]) > threshold), [&](std::size_t lane) {
        heavy_.push_back({i + lane, std::exchange(weights[i + lane], 0), 0});
      });
    }
    // Tails are summed, never subtracted, so the last category's share is exactly what is left.
    double tail = total(weights);
    for (auto entry = heavy_.rbegin(); entry != heavy_.rend(); ++entry) {
      entry->chance = entry->weight / (tail += entry->weight);
    }
    for (const Entry& entry : heavy_) {
      const std::int64_t share = binomial(rng, count, entry.chance);
      give(entry.category, share);
      count -= share;
    }
    return count;
  }

 private:
  struct Entry {
    std::size_t category;
    double weight;
    double chance;
  };

  template <class Real>
  static double total(std::span<Real> weights) {
    simd::Vec<Real> sum{};
    for (std::size_t i = 0; i < weights.size(); i += simd::lanes<Real>) {
      sum += simd::load(&weights[i]);
    }
    return simd::sum(sum);
  }

  std::vector<Entry> heavy_;
};

}  // namespace gpdpfa
