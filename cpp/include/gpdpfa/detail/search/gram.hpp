// How alike the factors are: the inner products of their strengths, and of their loadings.
//
// Each step and feature is weighted by the inverse of its total. The Poisson log-likelihood is then
// nearly a sum of squares, so these two matrices tell which factors are close, and which redundant.
#pragma once

#include <array>
#include <numeric>
#include <vector>

#include "gpdpfa/detail/search/census.hpp"

namespace gpdpfa::detail {

// The sums over rows of x[j] x[k], where fill(row, x) writes a row's `size` values.
inline Table<double> sums_of_products(std::size_t n_rows, std::size_t size, auto fill) {
  constexpr std::size_t together = 8;  // Rows that share one pass over the sums
  constexpr std::size_t width = simd::lanes<double>;
  Table<double> sums(size, size);
  Table<double> rows(together, size);
  for (std::size_t first = 0; first < n_rows; first += together) {
    std::ranges::fill(rows.cells(), 0);
    for (std::size_t i = 0; i < std::min(together, n_rows - first); ++i) {
      fill(first + i, std::span(rows[i], size));
    }
    for (std::size_t k = 0; k < size; k += width) {
      std::array<simd::Doubles, together> own;
      for (std::size_t i = 0; i < together; ++i) own[i] = simd::load(rows[i] + k);
      for (std::size_t j = k; j < size; ++j) {
        auto sum = simd::load(sums[j] + k);
#pragma GCC unroll 8
        for (std::size_t i = 0; i < together; ++i) sum += rows[i][j] * own[i];
        simd::store(sums[j] + k, sum);
      }
    }
  }
  for (std::size_t j = 0; j < size; ++j) {
    for (std::size_t k = 0; k < j; ++k) sums[k][j] = sums[j][k];
  }
  return sums;
}

// Over a sample of the steps.
inline Table<double> strength_products(const Layout& layout, const State& state,
                                       std::span<const Factor> factors) {
  const std::size_t n_samples = std::min<std::size_t>(layout.n_steps(), 10'007);
  const double weight = static_cast<double>(layout.n_steps()) / static_cast<double>(n_samples);
  return sums_of_products(
      n_samples, factors.size(), [&](std::size_t sample, std::span<double> row) {
        const std::size_t t = sample * layout.n_steps() / n_samples;
        for (std::size_t j = 0; j < row.size(); ++j) {
          row[j] = weight * layout.data().exposure[t] * strength(layout, state, t, factors[j]);
        }
        const double scale = 1 / std::sqrt(std::accumulate(row.begin(), row.end(), 0.0) + 1e-100);
        for (double& count : row) count *= scale;
      });
}

inline Table<double> loading_products(const State& state, const Census& census,
                                      std::span<const Factor> factors, const Exchange& exchange) {
  const double total = std::accumulate(census.counts.begin(), census.counts.end(), 0.0);
  const double unit = std::ldexp(total, -60);  // Whole numbers add up alike on any shards.
  Table<std::int64_t> sums(census.counts.size(), census.counts.size());
  for (const auto& [sizes, slots, counts] : state.feature_counts) {
    for (std::size_t v = 0, first = 0; v < sizes.size(); first += sizes[v++]) {
      const auto own = std::span(counts).subspan(first, sizes[v]);
      const double scale = 1 / (unit * std::accumulate(own.begin(), own.end(), 1e-100));
      for (std::size_t i = 0; i < own.size(); ++i) {
        for (std::size_t other = i; other < own.size(); ++other) {
          const auto [j, k] = std::minmax(slots[first + i], slots[first + other]);
          sums[j][k] += static_cast<std::int64_t>(scale * static_cast<double>(own[i]) *
                                                  static_cast<double>(own[other]));
        }
      }
    }
  }
  exchange.add_counts(sums.cells());
  Table<double> products(factors.size(), factors.size());
  for (std::size_t a = 0; a < factors.size(); ++a) {
    for (std::size_t b = 0; b < factors.size(); ++b) {
      const auto [j, k] = std::minmax(factors[a], factors[b]);
      products[a][b] =
          total * unit * static_cast<double>(sums[j][k]) /
          (static_cast<double>(census.counts[j]) * static_cast<double>(census.counts[k]));
    }
  }
  return products;
}

// The rows and columns of both matrices are places in `factors`.
struct Gram {
  std::vector<Factor> factors;  // Those in use, largest first
  Table<double> by_step;
  Table<double> by_feature;

  Gram(const Layout& layout, const State& state, const Census& census, const Exchange& exchange)
      : factors(census.used()),
        by_step(strength_products(layout, state, factors)),
        by_feature(loading_products(state, census, factors, exchange)) {}
};

}  // namespace gpdpfa::detail
