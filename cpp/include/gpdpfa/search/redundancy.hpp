// What each factor adds to the rates that no mixture of the others could supply.
//
// Three factors can do the work of two although no pair of them merges cheaply. Weighted by the
// margins, the log-likelihood is nearly a sum of squares, so dropping a factor and refitting loses
// about half the product of two squared residuals: of its strengths, and of its loadings. Neither
// can be made with negative parts of the others.
//
// A tensor unfolds into a matrix in several ways: the steps, or one mode, against all the rest. A
// refit of any of those is freer than the tensor's own, so the loss is at least the largest.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "gpdpfa/allocation/modes.hpp"
#include "gpdpfa/search/gram.hpp"
#include "gpdpfa/search/moves.hpp"
#include "gpdpfa/search/regressions.hpp"

namespace gpdpfa {

class Redundancy {
 public:
  // Among `factors`, by their places in it.
  Redundancy(const Layout& layout, const State& state, const Census& census,
             std::span<const Factor> factors, const Exchange& exchange, double kept) {
    std::vector ways{strength_products(layout, state, factors, kept)};
    const std::span blocks(state.feature_counts);
    const std::size_t n_modes = layout.data().modes.size();
    if (n_modes == 0) ways.push_back(loading_products(blocks, 1, census, factors, exchange));
    for (std::size_t m = 0; m < n_modes; ++m) {
      const auto own = blocks.subspan(dirichlet_of(layout.data(), m), 1);
      ways.push_back(loading_products(own, blocks.size(), census, factors, exchange));
    }
    for (std::size_t way = 0; way < (n_modes == 0 ? 1 : 1 + blocks.size()); ++way) {
      unfoldings_.push_back({Regressions(ways[way]), Regressions(products_of_others(ways, way))});
    }
  }

  // If the others may also take negative parts of it. This is quick, and never above `loss`.
  [[nodiscard]] double least_loss(std::size_t i) const {
    double largest = 0;
    for (const auto& [rows, columns] : unfoldings_) {
      largest = std::max(largest, rows.residual(i) * columns.residual(i) / 2);
    }
    return largest;
  }

  [[nodiscard]] double loss(std::size_t i) const {
    double largest = 0;
    for (const auto& [rows, columns] : unfoldings_) {
      largest = std::max(largest, rows.positive_residual(i) * columns.positive_residual(i) / 2);
    }
    return largest;
  }

  // The losses of the others are then those without it.
  void drop(std::size_t i) {
    for (auto& [rows, columns] : unfoldings_) {
      rows.drop(i);
      columns.drop(i);
    }
  }

 private:
  struct Unfolding {
    Regressions rows;
    Regressions columns;
  };

  // The Gram matrix of outer products is the product of the Gram matrices, entry by entry.
  static Table<double> products_of_others(std::span<const Table<double>> ways, std::size_t own) {
    const std::size_t size = ways[own].rows();
    Table<double> products(size, size, 1);
    for (std::size_t way = 0; way < ways.size(); ++way) {
      for (std::size_t j = 0; way != own && j < size; ++j) {
        for (std::size_t k = 0; k < size; ++k) products[j][k] *= ways[way][j][k];
      }
    }
    return products;
  }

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

  // The census has each of the blocks' counts so many times: once for each of a tensor's
  // Dirichlets.
  static Table<double> loading_products(std::span<const BlockCounts> blocks, std::size_t copies,
                                        const Census& census, std::span<const Factor> factors,
                                        const Exchange& exchange) {
    const double total = std::accumulate(census.counts.begin(), census.counts.end(), 0.0);
    const double unit = std::ldexp(total, -60);  // Whole numbers add up alike on any shards.
    Table<std::int64_t> sums(census.counts.size(), census.counts.size());
    for (const auto& [sizes, slots, counts] : blocks) {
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
        products[j][k] = static_cast<double>(copies) * total * unit *
                         static_cast<double>(sums[factors[j]][factors[k]]) /
                         (static_cast<double>(census.counts[factors[j]]) *
                          static_cast<double>(census.counts[factors[k]]));
      }
    }
    return products;
  }

  std::vector<Unfolding> unfoldings_;
};

}  // namespace gpdpfa
