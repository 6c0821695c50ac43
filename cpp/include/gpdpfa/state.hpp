// Everything that a sweep reads from the sweep before it.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/tokens.hpp"
#include "gpdpfa/detail/support/table.hpp"
#include "gpdpfa/prior.hpp"

namespace gpdpfa::inline GPDPFA_WIDTH {

using detail::Cluster;
using detail::Table;
using detail::Token;

// The non-zero n[v, k] of a block: feature v owns the next sizes[v] factors and counts.
struct BlockCounts {
  std::vector<Factor> sizes;
  std::vector<Factor> factors;
  std::vector<std::int64_t> counts;

  bool operator==(const BlockCounts&) const = default;

  void clear() {
    sizes.clear();
    factors.clear();
    counts.clear();
  }

  // One more feature, from its count for each factor.
  void append(std::span<const std::int64_t> row) {
    sizes.push_back(0);
    for (std::size_t k = 0; k < row.size(); ++k) {
      if (row[k] == 0) continue;
      ++sizes.back();
      factors.push_back(static_cast<Factor>(k));
      counts.push_back(row[k]);
    }
  }
};

// The loadings phi are absent on purpose: each sweep draws them from `feature_counts`, a block
// at a time, so no features x factors array ever exists.
struct State {
  std::uint64_t sweeps = 0;
  double gamma0 = 1;
  double c = 1;
  Table<double> lambda;     // One row
  Table<double> theta0;     // Sequences x factors
  Table<double> theta;      // Steps x factors
  std::vector<double> c0;   // The rate of each sequence's step 0
  std::vector<double> c_t;  // The rate of each step
  std::vector<BlockCounts> feature_counts;

  // Each of these belongs to an option, and is empty or idle without it.
  Table<double> effects{};              // The covariates' levels x factors
  std::vector<double> effect_shapes{};  // By covariate
  double pool_shape = 10;               // Pooled rates are Gam(pool_shape, pool_shape / pool_mean)
  double pool_mean = 1;
  std::vector<double> log_dispersions{};  // By feature
  Table<double> transitions{};            // From x to
  Table<double> popularity{};             // One row
  std::optional<double> eta{};            // Where it is learned

  // By block, on the collapsed route. Without them, the next sweep makes them from the counts.
  std::vector<std::vector<Token>> tokens{};

  Table<double> factor_eta{};  // One row, in place of `eta`, where each factor learns its own

  // By numeric covariate
  Table<double> slopes{};  // With a column for each factor
  std::vector<double> slope_means{};
  std::vector<double> slope_precisions{};

  bool operator==(const State&) const = default;
};

// Where a step has many rows.
struct RowState {
  State rows;  // The chains of the rows' shapes, with the counts and the eta of the loadings
  State sums;  // The chains that follow each step's sums. Nothing else depends on them.
  // Row by row, as detail/rows/batches.hpp describes. The last rows may have none yet.
  std::vector<Cluster> clusters{};

  bool operator==(const RowState&) const = default;
};

}  // namespace gpdpfa::inline GPDPFA_WIDTH
