// Which factors are worth trying to merge.
#pragma once

#include <cmath>
#include <tuple>
#include <vector>

#include "gpdpfa/detail/search/gram.hpp"
#include "gpdpfa/detail/search/moves.hpp"

namespace gpdpfa::detail {

// One minus the cosine.
inline double distance(const Table<double>& products, std::size_t a, std::size_t b) {
  return 1 - products[a][b] / (std::sqrt(products[a][a] * products[b][b]) + 1e-100);
}

// Every pair of factors in use, the larger of each first, and the closest pair first. Factors that
// agree in either their features or their times merge at no cost, so closeness is the product of
// two distances.
inline std::vector<Pair> pairs_by_closeness(const Gram& gram) {
  std::vector<std::tuple<double, Factor, Factor>> candidates;
  for (std::size_t a = 0; a < gram.factors.size(); ++a) {
    for (std::size_t b = a + 1; b < gram.factors.size(); ++b) {
      candidates.emplace_back(distance(gram.by_feature, a, b) * distance(gram.by_step, a, b),
                              gram.factors[a], gram.factors[b]);
    }
  }
  std::ranges::sort(candidates);
  std::vector<Pair> pairs;
  pairs.reserve(candidates.size());
  for (const auto& [apart, j, k] : candidates) pairs.push_back({j, k});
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
