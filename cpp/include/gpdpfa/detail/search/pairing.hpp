// Which factors are worth trying to merge.
#pragma once

#include <cmath>
#include <tuple>
#include <vector>

#include "gpdpfa/detail/search/gram.hpp"
#include "gpdpfa/detail/search/moves.hpp"

namespace gpdpfa::detail {

// Sums of sqrt(x[j] x[k]) over features, for j < k. Whole numbers add up alike on any shards.
inline Table<std::int64_t> overlap_in_features(const State& state, const Exchange& exchange) {
  Table<std::int64_t> sums(state.lambda.columns(), state.lambda.columns());
  std::vector<double> roots;
  for (const auto& [sizes, factors, counts] : state.feature_counts) {
    roots.resize(counts.size());
    std::ranges::transform(counts, roots.begin(), [](std::int64_t n) { return std::sqrt(n); });
    for (std::size_t v = 0, i = 0; v < sizes.size(); ++v) {
      for (const std::size_t end = i + sizes[v]; i < end; ++i) {
        for (std::size_t other = i + 1; other < end; ++other) {
          const auto [j, k] = std::minmax(factors[i], factors[other]);
          sums[j][k] += static_cast<std::int64_t>(64 * roots[i] * roots[other]);
        }
      }
    }
  }
  exchange.add_counts(sums.cells());
  return sums;
}

// The same over a sample of the steps, by place in `factors`, for all j and k.
inline Table<double> overlap_in_time(const Layout& layout, const State& state,
                                     std::span<const Factor> factors) {
  const std::size_t n_samples = std::min<std::size_t>(layout.n_steps(), 2003);
  return gram_matrix(n_samples, factors.size(), [&](std::size_t sample, std::span<double> roots) {
    const std::size_t t = sample * layout.n_steps() / n_samples;
    for (std::size_t j = 0; j < roots.size(); ++j) {
      roots[j] = std::sqrt(layout.data().exposure[t] * strength(layout, state, t, factors[j]));
    }
  });
}

// Every pair of factors in use, the larger of each first, and the closest pair first. Factors that
// agree in either their features or their times merge at no cost, so closeness is the product of
// two distances.
inline std::vector<Pair> pairs_by_closeness(const Layout& layout, const State& state,
                                            const Census& census, const Exchange& exchange) {
  const std::vector<Factor> used = census.used();
  const auto in_features = overlap_in_features(state, exchange);
  const auto in_time = overlap_in_time(layout, state, used);
  std::vector<std::tuple<double, Factor, Factor>> candidates;
  for (std::size_t a = 0; a < used.size(); ++a) {
    for (std::size_t b = a + 1; b < used.size(); ++b) {
      const auto [j, k] = std::minmax(used[a], used[b]);
      const double size = std::sqrt(census.counts[j]) * std::sqrt(census.counts[k]);
      const double by_feature = 1 - static_cast<double>(in_features[j][k]) / (64 * size);
      const double by_step =
          1 - in_time[a][b] / (std::sqrt(in_time[a][a] * in_time[b][b]) + 1e-100);
      candidates.emplace_back(by_feature * by_step, used[a], used[b]);
    }
  }
  std::ranges::sort(candidates);
  std::vector<Pair> pairs;
  pairs.reserve(candidates.size());
  for (const auto& [distance, j, k] : candidates) pairs.push_back({j, k});
  return pairs;
}

// The first of them that are `wanted` and share no factor.
inline std::vector<Pair> disjoint(std::span<const Pair> candidates, auto wanted) {
  std::vector<bool> is_taken(std::size_t{std::numeric_limits<Factor>::max()} + 1);
  std::vector<Pair> pairs;
  for (const Pair pair : candidates) {
    if (is_taken[pair.first] || is_taken[pair.second] || !wanted(pair)) continue;
    is_taken[pair.first] = is_taken[pair.second] = true;
    pairs.push_back(pair);
  }
  return pairs;
}

}  // namespace gpdpfa::detail
