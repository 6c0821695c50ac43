// The Chinese restaurant table count: customer i = 0, 1, ... opens a table with r / (r + i).
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>

#include "gpdpfa/random/binomial.hpp"

namespace gpdpfa {
namespace detail {

// Customer first + i opens a table if a uniform times 1 + i / (r + first) is below the first
// one's chance. In that form any r and place suit single precision.
inline std::int64_t tables_one_by_one(Stream& rng, double first, double end, double r) {
  const double inverse = 1 / (r + first);
  const auto chance = static_cast<float>(r * inverse);
  const auto slope = static_cast<float>(inverse);
  const auto size = static_cast<float>(end - first);
  std::int64_t tables = 0;
  for (auto i = simd::lane_numbers<float>(); i[0] < size; i += simd::lanes<float>) {
    tables +=
        std::popcount(simd::bits((rng.uniforms<float>() * (1 + slope * i) < chance) & (i < size)));
  }
  return tables;
}

// A block in each lane, whose probabilities lie in [low, low + gap]. Geometric jumps visit the
// few customers whose uniform falls in that gap; all the others share one binomial.
inline std::int64_t tables_in_blocks(Stream& rng, simd::Doubles first, simd::Doubles end,
                                     double r) {
  const auto low = r / (r + end);
  const auto gap = low * (end - first) / (r + first);
  const auto jump_scale = -1 / simd::max(-simd::log1p(-gap), simd::broadcast(1e-300));
  auto others = end - first;
  simd::Doubles tables{};
  for (auto i = first - 1;;) {
    i += 1 + simd::floor(simd::log(rng.uniforms()) * jump_scale);
    const auto inside = i < end;
    if (!simd::any(inside)) break;
    others = inside ? others - 1 : others;
    tables = (inside & ((low + gap * rng.uniforms()) * (r + i) < r)) ? tables + 1 : tables;
  }
  const auto chance = simd::min(low / (1 - gap), simd::broadcast(1.0));
  return static_cast<std::int64_t>(simd::sum(tables + binomials(rng, others, chance)));
}

[[gnu::noinline]] inline std::int64_t tables_of_many(Stream& rng, double m, double r,
                                                     double shortest_block) {
  const double growth = 3 / std::sqrt(r);  // Leaves about nine customers in a block's gap.
  double first = std::min(m, std::max(std::ceil(shortest_block / growth - r), shortest_block));
  std::int64_t tables = 1 + tables_one_by_one(rng, 1, first, r);
  while (first < m) {
    simd::Doubles firsts{};
    simd::Doubles ends{};
    for (std::size_t lane = 0; lane < simd::lanes<double>; ++lane) {
      firsts[lane] = first;
      ends[lane] = first = std::min(m, first + std::floor((r + first) * growth));
    }
    tables += tables_in_blocks(rng, firsts, ends, r);
  }
  return tables;
}

}  // namespace detail

// Exact, in about sqrt(r) ln(1 + m / r) steps, which is below sqrt(m).
inline std::int64_t crt(Stream& rng, std::int64_t customers, double r) {
  // The first customer opens a table whatever r is, so r = 0 is the limit and not an error.
  if (customers <= 1 || !(r > 0)) return std::min<std::int64_t>(customers, 1);
  constexpr double shortest_block = 24 * simd::lanes<float>;
  const auto m = static_cast<double>(customers);
  if (m > 3 * shortest_block) return detail::tables_of_many(rng, m, r, shortest_block);
  return 1 + detail::tables_one_by_one(rng, 1, m, r);
}

// A restaurant in each lane. It takes as many turns as the fullest has customers.
template <class V>
V crt_by_lane(Stream& rng, V customers, V r) {
  using T = simd::Element<V>;
  V tables = simd::min(customers, V{} + 1);
  for (V i = V{} + 1; simd::any(i < customers); i += 1) {
    tables = ((rng.uniforms<T>() * (r + i) < r) & (i < customers)) ? tables + 1 : tables;
  }
  return tables;
}

}  // namespace gpdpfa
