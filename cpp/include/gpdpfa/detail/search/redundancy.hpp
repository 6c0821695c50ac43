// What each factor adds to the rates that no mixture of the others could supply.
//
// Three factors can do the work of two although no pair of them merges cheaply. Weighted by the
// margins, the log-likelihood is nearly a sum of squares, so dropping a factor and refitting loses
// about half the product of two squared residuals: of its strengths, and of its loadings. Neither
// can be made with negative parts of the others.
#pragma once

#include <numeric>
#include <vector>

#include "gpdpfa/detail/search/gram.hpp"
#include "gpdpfa/detail/search/moves.hpp"
#include "gpdpfa/detail/search/regressions.hpp"

namespace gpdpfa::detail {

class Redundancy {
 public:
  // Among `factors`, by their places in it.
  Redundancy(const Layout& layout, const State& state, const Census& census,
             std::span<const Factor> factors, const Exchange& exchange, double kept)
      : by_step_(strength_products(layout, state, factors, kept)),
        by_feature_(loading_products(state, census, factors, exchange)) {}

  // If the others may also take negative parts of it. This is quick, and never above `loss`.
  [[nodiscard]] double least_loss(std::size_t i) const {
    return by_step_.residual(i) * by_feature_.residual(i) / 2;
  }

  [[nodiscard]] double loss(std::size_t i) const {
    return by_step_.positive_residual(i) * by_feature_.positive_residual(i) / 2;
  }

  // The losses of the others are then those without it.
  void drop(std::size_t i) {
    by_step_.drop(i);
    by_feature_.drop(i);
  }

 private:
  static Table<double> strength_products(const Layout& layout, const State& state,
                                         std::span<const Factor> factors, double kept) {
    const std::size_t n_samples = std::min<std::size_t>(layout.n_steps(), 10'007);
    const double weight =
        kept * static_cast<double>(layout.n_steps()) / static_cast<double>(n_samples);
    return gram_matrix(n_samples, factors.size(), [&](std::size_t sample, std::span<double> row) {
      const std::size_t t = sample * layout.n_steps() / n_samples;
      for (std::size_t j = 0; j < row.size(); ++j) {
        row[j] = weight * layout.data().exposure[t] * strength(layout, state, t, factors[j]);
      }
      const double scale = 1 / std::sqrt(std::accumulate(row.begin(), row.end(), 0.0) + 1e-100);
      for (double& count : row) count *= scale;
    });
  }

  static Table<double> loading_products(const State& state, const Census& census,
                                        std::span<const Factor> factors, const Exchange& exchange) {
    const double total = std::accumulate(census.counts.begin(), census.counts.end(), 0.0);
    const double unit = std::ldexp(total, -60);  // Whole numbers add up alike on any shards.
    Table<std::int64_t> sums(census.counts.size(), census.counts.size());
    for (const auto& [sizes, slots, counts] : state.feature_counts) {
      for (std::size_t v = 0, first = 0; v < sizes.size(); first += sizes[v++]) {
        const auto own = std::span(counts).subspan(first, sizes[v]);
        const double scale = 1 / (unit * std::accumulate(own.begin(), own.end(), 1e-100));
        for (std::size_t i = 0; i < own.size(); ++i) {
          for (std::size_t other = 0; other < own.size(); ++other) {
            sums[slots[first + i]][slots[first + other]] += static_cast<std::int64_t>(
                scale * static_cast<double>(own[i]) * static_cast<double>(own[other]));
          }
        }
      }
    }
    exchange.add_counts(sums.cells());
    Table<double> products(factors.size(), factors.size());
    for (std::size_t j = 0; j < factors.size(); ++j) {
      for (std::size_t k = 0; k < factors.size(); ++k) {
        products[j][k] = total * unit * static_cast<double>(sums[factors[j]][factors[k]]) /
                         (static_cast<double>(census.counts[factors[j]]) *
                          static_cast<double>(census.counts[factors[k]]));
      }
    }
    return products;
  }

  Regressions by_step_;
  Regressions by_feature_;
};

}  // namespace gpdpfa::detail
