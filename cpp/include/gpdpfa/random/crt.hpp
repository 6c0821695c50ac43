// The Chinese restaurant table count: customer i = 0, 1, ... opens a table with r / (r + i).
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>

#include "gpdpfa/random/binomial.hpp"

namespace gpdpfa {
namespace detail {

inline std::int64_t tables_one_by_one(Stream& rng, double first, double end, double r) {
  std::int64_t tables = 0;
  for (auto i = first + simd::lane_numbers<double>(); i[0] < end; i += simd::lanes<double>) {
    tables += std::popcount(simd::bits((rng.uniforms() * (r + i) < r) & (i < end)));
  }
  return tables;
}

// The block's probabilities lie in [low, low + gap]. Geometric jumps visit the few customers
// whose uniform falls in that gap; all the others share one binomial.
inline std::int64_t tables_in_block(Stream& rng, double first, double end, double r) {
  const double low = r / (r + end);
  const double gap = low * (end - first) / (r + first);
  const double jump_scale = 1 / std::log1p(-gap);
  auto others = static_cast<std::int64_t>(end - first);
  std::int64_t tables = 0;
  double i = first + std::floor(std::log(rng.uniform()) * jump_scale);
  while (i < end) {
    --others;
    tables += (low + gap * rng.uniform()) * (r + i) < r ? 1 : 0;
    i += 1 + std::floor(std::log(rng.uniform()) * jump_scale);
  }
  return tables + binomial(rng, others, low / (1 - gap));
}

}  // namespace detail

// Exact, in about sqrt(r) ln(1 + m / r) steps, which is below sqrt(m).
inline std::int64_t crt(Stream& rng, std::int64_t customers, double r) {
  // The first customer opens a table whatever r is, so r = 0 is the limit and not an error.
  if (customers <= 1 || !(r > 0)) return std::min<std::int64_t>(customers, 1);
  constexpr double shortest_block = 48 * simd::lanes<double>;
  const auto m = static_cast<double>(customers);
  if (m <= shortest_block) return 1 + detail::tables_one_by_one(rng, 1, m, r);

  const double growth = 2 / std::sqrt(r);  // Leaves about four customers in a block's gap.
  std::int64_t tables = 1;
  double first = 1;
  while (first < m) {
    const double length = std::floor((r + first) * growth);
    const double end = std::min(m, first + std::max(length, shortest_block));
    tables += length < shortest_block ? detail::tables_one_by_one(rng, first, end, r)
                                      : detail::tables_in_block(rng, first, end, r);
    first = end;
  }
  return tables;
}

}  // namespace gpdpfa
