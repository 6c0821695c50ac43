// Which factors' loadings contain a multiple of another's.
//
// Handing that part to the other factor changes no rate and leaves sparser loadings, which the
// prior prefers. On large counts Gibbs steps take that road too slowly ever to arrive.
#pragma once

#include <tuple>
#include <vector>

#include "gpdpfa/detail/search/moves.hpp"

namespace gpdpfa::detail {

inline constexpr std::size_t ratio_bins = 32;

// In row j * size + k, k's counts by the ratio of j's loading to k's; the last bin is 1 and over.
// Features that j lacks are left out. Whole numbers add up alike on any shards.
inline Table<std::int64_t> counts_by_ratio(const State& state, const Census& census,
                                           std::span<const Factor> chosen,
                                           const Exchange& exchange) {
  std::vector<std::size_t> places(census.counts.size(), chosen.size());
  for (std::size_t i = 0; i < chosen.size(); ++i) places[chosen[i]] = i;
  Table<std::int64_t> sums(chosen.size() * chosen.size(), ratio_bins);
  std::vector<std::tuple<std::size_t, double, std::int64_t>> present;
  for (const auto& [sizes, factors, counts] : state.feature_counts) {
    for (std::size_t v = 0, i = 0; v < sizes.size(); ++v) {
      present.clear();
      for (const std::size_t end = i + sizes[v]; i < end; ++i) {
        const double loading =
            static_cast<double>(counts[i]) / static_cast<double>(census.counts[factors[i]]);
        if (places[factors[i]] < chosen.size())
          present.emplace_back(places[factors[i]], loading, counts[i]);
      }
      for (const auto& [k, part, count] : present) {
        const double scale = (ratio_bins - 1) / part;
        for (const auto& [j, whole, unused] : present) {
          sums[j * chosen.size() + k]
              [static_cast<std::size_t>(std::min(whole * scale, ratio_bins - 1.0))] += count;
        }
      }
    }
  }
  exchange.add_counts(sums.cells());
  return sums;
}

// The largest that can be made together: no factor gives twice, or both gives and takes.
inline std::vector<Transfer> contained_parts(const State& state, const Census& census,
                                             const Exchange& exchange) {
  constexpr std::size_t most_factors = 128;
  constexpr double overdrawn = 0.1;  // The part of the taker that the giver may lack
  std::vector<Factor> used = census.used();
  used.resize(std::min(used.size(), most_factors));
  const auto sums = counts_by_ratio(state, census, used, exchange);
  std::vector<Transfer> candidates;
  for (std::size_t row = 0; row < sums.rows(); ++row) {
    const Pair pair{used[row / used.size()], used[row % used.size()]};
    const double needed = (1 - overdrawn) * static_cast<double>(census.counts[pair.second]);
    std::size_t bin = ratio_bins - 1;
    for (double covered = 0; bin > 0; --bin) {
      covered += static_cast<double>(sums[row][bin]);
      if (covered >= needed) break;
    }
    if (pair.first != pair.second && bin > 0) {
      candidates.push_back({pair, static_cast<double>(bin) / (ratio_bins - 1)});
    }
  }
  std::ranges::sort(candidates, {}, [](const Transfer& one) {
    return std::tuple(-one.share, one.pair.first, one.pair.second);
  });
  std::vector<bool> gives(census.counts.size());
  std::vector<bool> takes(gives);
  std::vector<Transfer> chosen;
  for (const Transfer& transfer : candidates) {
    const auto [j, k] = transfer.pair;
    if (gives[j] || takes[j] || gives[k]) continue;
    gives[j] = takes[k] = true;
    chosen.push_back(transfer);
  }
  return chosen;
}

}  // namespace gpdpfa::detail
