// Which factors are worth trying to merge.
#pragma once

#include <cmath>
#include <set>
#include <tuple>
#include <vector>

#include "gpdpfa/detail/search/gram.hpp"
#include "gpdpfa/detail/search/moves.hpp"

namespace gpdpfa::detail {

// One minus the cosine.
inline double distance(const Table<double>& products, std::size_t a, std::size_t b) {
  return 1 - products[a][b] / (std::sqrt(products[a][a] * products[b][b]) + 1e-100);
}

// Every pair of the factors, in their order. apart(a, b) takes their places.
inline std::vector<Pair> closest_first(std::span<const Factor> factors, auto apart) {
  std::vector<std::tuple<double, Factor, Factor>> candidates;
  for (std::size_t a = 0; a < factors.size(); ++a) {
    for (std::size_t b = a + 1; b < factors.size(); ++b) {
      candidates.emplace_back(apart(a, b), factors[a], factors[b]);
    }
  }
  std::ranges::sort(candidates);
  std::vector<Pair> pairs;
  pairs.reserve(candidates.size());
  for (const auto& [length, j, k] : candidates) pairs.push_back({j, k});
  return pairs;
}

// Every pair of factors in use, the larger of each first, and the closest pair first. Factors that
// agree in either their features or their times merge at no cost, so closeness is the product of
// two distances.
inline std::vector<Pair> pairs_by_closeness(const Gram& gram) {
  return closest_first(gram.factors, [&](std::size_t a, std::size_t b) {
    return distance(gram.by_feature, a, b) * distance(gram.by_step, a, b);
  });
}

// The first candidates that share no factor and are not among `tried`, which they join.
inline std::vector<Pair> untried(std::span<const Pair> candidates,
                                 std::set<std::pair<Factor, Factor>>& tried) {
  std::vector<bool> is_taken(std::size_t{std::numeric_limits<Factor>::max()} + 1);
  std::vector<Pair> pairs;
  for (const Pair pair : candidates) {
    if (is_taken[pair.first] || is_taken[pair.second]) continue;
    if (!tried.emplace(std::minmax(pair.first, pair.second)).second) continue;
    is_taken[pair.first] = is_taken[pair.second] = true;
    pairs.push_back(pair);
  }
  return pairs;
}

}  // namespace gpdpfa::detail
