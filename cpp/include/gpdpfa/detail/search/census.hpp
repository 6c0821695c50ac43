// What each factor holds, over all shards.
#pragma once

#include <numeric>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

// A tensor's counts stand once for each mode.
struct Census {
  std::vector<std::int64_t> counts;
  std::vector<std::int64_t> entries;  // Non-zero n[v, k]

  Census(const State& state, const Exchange& exchange)
      : counts(state.lambda.columns()), entries(counts) {
    for (const BlockCounts& block : state.feature_counts) {
      for_each_count(block, [&](std::size_t, Factor k, std::int64_t count) {
        counts[k] += count;
        ++entries[k];
      });
    }
    exchange.add_counts(counts);
    exchange.add_counts(entries);
  }

  [[nodiscard]] std::vector<Factor> largest_first() const {
    std::vector<Factor> order(counts.size());
    std::iota(order.begin(), order.end(), Factor{0});
    std::ranges::sort(order, {}, [&](Factor k) { return std::pair(-counts[k], k); });
    return order;
  }
  [[nodiscard]] std::vector<Factor> used() const {
    std::vector<Factor> order = largest_first();
    order.resize(n_used());
    return order;
  }
  [[nodiscard]] std::size_t n_used() const {
    return counts.size() - static_cast<std::size_t>(std::ranges::count(counts, 0));
  }
};

}  // namespace gpdpfa::detail
