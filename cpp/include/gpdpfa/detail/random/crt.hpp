// The Chinese restaurant table count: customer i = 0, 1, ... opens a table with r / (r + i).
//
// A smooth chain has a large r, so nearly every customer opens one, and it is quicker to count the
// refusals. Scatter Poisson points with the density x / r: customer i, who owns those within 1/2 of
// i, is hit with 1 - exp(-y) for y = i / r, which is a little above y / (1 + y), the chance of a
// refusal. So only those who are hit need a coin.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>

#include "gpdpfa/detail/random/binomial.hpp"
#include "gpdpfa/detail/random/binomials.hpp"

namespace gpdpfa::detail {

// y / (1 - exp(-y)), for y up to 1/3.
template <class V>
[[gnu::always_inline]] inline V over_chance_of_hit(V y) {
  return 1 + y * (0.5F + y * (1.0F / 12 - y * y * (1.0F / 720)));
}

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

// A vector of points at a time, for m up to r / 3.
inline std::int64_t count_refusals(Stream& rng, float m, float r) {
  constexpr std::size_t last = simd::lanes<float> - 1;
  const float inverse = 1 / r;
  simd::Vec<float> sums{};
  simd::Vec<float> hit{};
  std::int64_t refusals = 0;
  do {
    const float before = hit[last];
    sums = sums[last] - simd::running_sum(simd::log(rng.uniforms<float>()));
    hit = simd::floor(simd::sqrt(2 * r * sums + 0.25F) + 0.5F);
    const auto y = hit * inverse;
    const auto is_new = (hit > simd::shift_up<1>(hit)) & (hit > before) & (hit < m);
    refusals += std::popcount(
        simd::bits(is_new & (rng.uniforms<float>() * (1 + y) < over_chance_of_hit(y))));
  } while (hit[last] < m);
  return refusals;
}

// A block of `sizes` customers in each lane, which starts where r + i is `bases`. Their chances lie
// in [low, low + gap]. Geometric jumps visit the few whose uniform falls in that gap; all the
// others share one binomial.
template <class T, class V>
T tables_in_blocks(Ingredients<T>& source, V bases, V sizes, T r) {
  const V low = r / (bases + sizes);
  const V gap = low * sizes / bases;
  const V jump_scale = -1 / simd::max(-simd::log1p(-gap), V{} + T{1e-30F});
  V others = sizes;
  V tables{};
  for (V i = V{} - 1;;) {
    i += 1 + simd::floor(source.log_uniform() * jump_scale);
    const auto inside = i < sizes;
    if (!simd::any(inside)) break;
    others = inside ? others - 1 : others;
    const auto opens = source.uniform() * sizes * (bases + i) < (sizes - i) * bases;
    tables = (inside & opens) ? tables + 1 : tables;
  }
  return simd::sum(tables + binomials(source, others, simd::min(low / (1 - gap), V{} + 1)));
}

// T must hold m exactly.
template <class T>
[[gnu::noinline]] std::int64_t tables_of_many(Stream& rng, double m, double r) {
  constexpr double shortest_block = 4 * simd::lanes<float>;
  const double growth = std::min(3 / std::sqrt(r), 3.0);  // Leaves up to nine in a block's gap.
  double first = std::min(m, std::max(std::ceil(shortest_block / growth - r), shortest_block));
  std::int64_t tables = 1 + tables_one_by_one(rng, 1, first, r);
  simd::Vec<T> reach{};
  double grown = 0;
  for (std::size_t lane = 0; lane < simd::lanes<T>; ++lane) {
    reach[lane] = static_cast<T>(grown += growth * (1 + grown));
  }
  Ingredients<T> source(rng);
  while (first < m) {
    const auto base = static_cast<T>(r + first);
    const auto ends =
        simd::min(simd::floor(base * reach), simd::broadcast(static_cast<T>(m - first)));
    const auto starts = simd::shift_up<1>(ends);
    tables += static_cast<std::int64_t>(
        tables_in_blocks(source, base + starts, ends - starts, static_cast<T>(r)));
    first += ends[simd::lanes<T> - 1];
  }
  return tables;
}

// Exact, in at most about sqrt(r) ln(1 + m / r) steps, which is below sqrt(m).
inline std::int64_t crt(Stream& rng, std::int64_t customers, double r) {
  // The first customer opens a table whatever r is, so r = 0 is the limit and not an error.
  if (customers <= 1 || !(r > 0)) return std::min<std::int64_t>(customers, 1);
  constexpr double width = simd::lanes<float>;
  const auto m = static_cast<double>(customers);
  if (m <= 3 * width) return 1 + tables_one_by_one(rng, 1, m, r);
  if (m < 0x1p20 && 3 * m < r && m * m < 512 * r) {
    return customers -
           count_refusals(rng, static_cast<float>(m), static_cast<float>(std::min(r, 1e30)));
  }
  if (m <= 72 * width) return 1 + tables_one_by_one(rng, 1, m, r);
  return m < 0x1p24 && r < 0x1p24 && r > 1e-20 ? tables_of_many<float>(rng, m, r)
                                               : tables_of_many<double>(rng, m, r);
}

// The tables of CRT(customers, r + innovation) that r accounts for.
inline double inherited_tables(Stream& rng, double customers, double r, double innovation) {
  const std::int64_t opened = crt(rng, static_cast<std::int64_t>(customers), r + innovation);
  return static_cast<double>(innovation > 0 ? binomial(rng, opened, r / (r + innovation)) : opened);
}

// The same with a restaurant in each lane, where the innovation shifts each customer's place. It
// takes as many turns as any lane has hits.
inline simd::Vec<float> crt_by_refusals(Ingredients<float>& source, simd::Vec<float> customers,
                                        simd::Vec<float> r, float innovation) {
  using V = simd::Vec<float>;
  V tables = customers;
  if (innovation > 0) {
    tables = ((customers > 0) & (source.uniform() * (r + innovation) >= r)) ? tables - 1 : tables;
  }
  r = simd::max(r, V{} + 1e-30F);
  const V inverse = 1 / r;
  for (V i{};;) {
    const V edge = i + (innovation + 0.5F);
    const V area = -2 * r * source.log_uniform();
    i += 1 + simd::floor(area / (edge + simd::sqrt(edge * edge + area)));
    const auto inside = i < customers;
    if (!simd::any(inside)) return tables;
    const V y = inside ? (i + innovation) * inverse : V{};
    V bar = over_chance_of_hit(y);
    if (const auto far = y > 1.0F / 3; simd::any(far)) bar = far ? y / (1 - simd::exp(-y)) : bar;
    tables = (inside & (source.uniform() * (1 + y) < bar)) ? tables - 1 : tables;
  }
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

}  // namespace gpdpfa::detail
