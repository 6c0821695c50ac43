// The observations.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "gpdpfa/detail/support/check.hpp"

namespace gpdpfa {

inline constexpr std::int64_t missing_count = -1;

// A level for each step, or for each feature.
struct Categories {
  std::size_t n_levels = 0;
  std::vector<std::int32_t> of{};
};

// A steps x features matrix in compressed sparse columns. The arrays must outlive the sampler.
struct Data {
  std::size_t n_steps = 0;
  std::size_t n_features = 0;
  std::span<const std::int64_t> column_starts{};
  std::span<const std::int32_t> steps{};
  std::span<const std::int64_t> counts{};  // Positive, or missing_count
  std::vector<double> exposure{};          // Empty means ones; zero marks an unobserved step
  std::vector<std::size_t> lengths{};      // Of the stacked sequences; empty means one
  std::size_t first_feature = 0;           // Where the columns begin, if they are a shard
  // The part of its step that each cell covers; empty means all. A partly seen cell is stored
  // twice: the counts that were seen, if any, and the rest as missing.
  std::span<const float> coverage{};
  std::vector<Categories> covariates{};  // By step
  std::vector<Categories> modes{};       // By feature; they make the features a tensor's cells
  bool undirected = false;  // The two modes are the ends of pairs, and share one Dirichlet
  std::vector<std::vector<double>> numeric{};  // Covariates that are numbers, by step; standardised

  [[nodiscard]] bool is_tensor() const { return !modes.empty(); }
};

// A rows x features matrix in compressed sparse rows, and the step of each row, in any order. The
// arrays must outlive the sampler.
struct Rows {
  std::span<const std::int64_t> starts{};
  std::span<const std::int32_t> features{};
  std::span<const std::int64_t> counts{};  // Positive
  std::span<const std::int32_t> steps{};

  [[nodiscard]] std::span<const std::int32_t> features_of(std::size_t row) const {
    return {features.data() + starts[row], features.data() + starts[row + 1]};
  }
  [[nodiscard]] std::span<const std::int64_t> counts_of(std::size_t row) const {
    return {counts.data() + starts[row], counts.data() + starts[row + 1]};
  }
};

inline namespace GPDPFA_WIDTH {

// A covariate whose level is the phase.
inline Categories season(std::size_t period, std::size_t n_steps) {
  detail::require(period >= 2 && period <= n_steps,
                  "a period must be between 2 and the number of steps");
  Categories phases{period, std::vector<std::int32_t>(n_steps)};
  for (std::size_t t = 0; t < n_steps; ++t) phases.of[t] = static_cast<std::int32_t>(t % period);
  return phases;
}

}  // namespace GPDPFA_WIDTH
}  // namespace gpdpfa
