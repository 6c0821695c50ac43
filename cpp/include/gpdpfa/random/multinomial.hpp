// Multinomial draws, whose heavy categories are cheaper by binomials than token by token.
#pragma once

#include <array>
#include <cstdint>
#include <numeric>
#include <span>
#include <utility>
#include <vector>

#include "gpdpfa/random/binomial.hpp"

namespace gpdpfa {

// A binomial costs about as much as this many tokens.
inline constexpr std::int64_t tokens_per_binomial = 12;

// Fills `products`, in whole vectors, and returns their sum.
template <class Real>
Real multiply(const Real* a, const Real* b, std::span<Real> products) {
  simd::Vec<Real> sum{};
  for (std::size_t i = 0; i < products.size(); i += simd::lanes<Real>) {
    simd::store(&products[i], simd::load(a + i) * simd::load(b + i));
    sum += simd::load(&products[i]);
  }
  return simd::sum(sum);
}

class HeavyCategories {
 public:
  // Picks the categories that expect many tokens, and zeroes their weights, which fill whole
  // vectors.
  template <class Real>
  void choose(std::int64_t count, std::span<Real> weights) {
    rest_ = static_cast<double>(count);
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
  }

  // Draws the chosen categories' shares, for a multinomial in each lane. Calls give(lane,
  // category, share), and returns the counts that remain for the other categories.
  static simd::Doubles peel(Stream& rng, std::span<HeavyCategories, simd::lanes<double>> lanes,
                            auto give) {
    auto counts =
        simd::by_lane<double>([&](std::size_t i) { return std::exchange(lanes[i].rest_, 0); });
    std::size_t rounds = 0;
    for (const HeavyCategories& lane : lanes) rounds = std::max(rounds, lane.heavy_.size());
    for (std::size_t round = 0; round < rounds; ++round) {
      const auto shares =
          binomials(rng, counts, simd::by_lane<double>([&](std::size_t i) {
                      return round < lanes[i].heavy_.size() ? lanes[i].heavy_[round].chance : 0;
                    }));
      counts -= shares;
      simd::for_each_lane(simd::bits(shares > 0), [&](std::size_t i) {
        give(i, lanes[i].heavy_[round].category, static_cast<std::int64_t>(shares[i]));
      });
    }
    for (HeavyCategories& lane : lanes) lane.heavy_.clear();
    return counts;
  }

  // A whole multinomial draw, which uses the weights up. Their total must be positive.
  template <class Real, class Give>
  void deal(Stream& rng, std::int64_t count, std::span<Real> weights, Give give) {
    constexpr std::size_t width = simd::lanes<Real>;
    if (count > 2 * tokens_per_binomial) {
      choose(count, weights);
      for (const Entry& entry : heavy_) {
        const std::int64_t share = binomial(rng, count, entry.chance);
        give(entry.category, share);
        count -= share;
      }
    }
    if (count == 0) return;
    // Running sums down each lane, and then across the lanes' totals.
    simd::Vec<Real> sum{};
    for (std::size_t i = 0; i < weights.size(); i += width) {
      simd::store(&weights[i], sum += simd::load(&weights[i]));
    }
    std::array<Real, width> ends{};
    std::partial_sum(weights.end() - width, weights.end(), ends.begin());
    for (; count > 0; --count) {
      const auto target = simd::broadcast(static_cast<Real>(rng.uniform() * ends.back()));
      const auto lane = std::min<std::size_t>(
          std::popcount(simd::bits_at_most(simd::load(ends.data()), target)), width - 1);
      const auto rest = static_cast<Real>(rng.uniform() * sum[lane]);
      std::size_t category = lane;
      for (std::size_t i = lane; i + width < weights.size(); i += width) {
        category += weights[i] <= rest ? width : 0;
      }
      give(category, 1);
    }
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
  double rest_ = 0;
};

}  // namespace gpdpfa
