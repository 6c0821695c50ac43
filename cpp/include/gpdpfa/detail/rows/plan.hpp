// The burn-in of rows. None of it touches a kept draw.
//
// Left alone, a few factors take most of w, its sum collapses, and each row sticks to the factor
// that it happens to have. So at first all factors have one w, whose sum is held up. Then copies of
// a factor are merged. Until near the end the loadings are at their means, which mixes as if they
// were integrated out, and a one is taken for a count. Large data begin with a sample of their
// rows, which doubles until it holds all.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

// How often the rows can be halved. A sample that is thin in any way misleads more than it saves.
inline int most_halvings(std::int64_t n_counts, std::size_t n_rows, std::size_t n_features,
                         std::size_t n_factors, bool is_binary) {
  constexpr double most_spare = 8;
  constexpr double fewest_counts = 2e5;
  const double counts_per_feature = is_binary ? 30 : 100;  // Rankings need less than themes do.
  constexpr double rows_per_factor = 10;
  const double counts_needed =
      std::max(fewest_counts, counts_per_feature * static_cast<double>(n_features));
  const double rows_needed = rows_per_factor * static_cast<double>(n_factors);
  const double spare = std::min(static_cast<double>(n_counts) / counts_needed,
                                static_cast<double>(n_rows) / rows_needed);
  return std::ilogb(std::clamp(spare, 1.0, most_spare));
}

// It depends on the number of the sweep alone, so a run can stop and resume anywhere.
class RowPlan {
 public:
  static constexpr double first_shape_sum = 20;

  RowPlan(std::uint64_t n_burnin, int halvings) : length_(n_burnin), halvings_(halvings) {}

  [[nodiscard]] bool warms_up(std::uint64_t sweep) const { return progress(sweep) < warmed; }
  [[nodiscard]] bool anneals(std::uint64_t sweep) const { return progress(sweep) < annealed; }

  // While it anneals.
  [[nodiscard]] double least_shape_sum(std::uint64_t sweep) const {
    return std::pow(first_shape_sum, 1 - progress(sweep) / annealed);
  }

  // Of the rows that this sweep visits.
  [[nodiscard]] int halvings(std::uint64_t sweep) const {
    const double left = std::clamp((grown - progress(sweep)) / (grown - annealed), 0.0, 1.0);
    return static_cast<int>(std::ceil(left * halvings_));
  }

  [[nodiscard]] bool merges(std::uint64_t sweep) const {
    const std::uint64_t round = std::max(shortest_round, length_ / most_rounds);
    return !anneals(sweep) && warms_up(sweep) && sweep % round == 0;
  }

 private:
  static constexpr std::uint64_t shortest_round = 6;
  static constexpr std::uint64_t most_rounds = 32;
  // The parts of the burn-in by which each stage is over.
  static constexpr double annealed = 0.6;
  static constexpr double grown = 0.85;
  static constexpr double warmed = 0.92;

  [[nodiscard]] double progress(std::uint64_t sweep) const {
    return sweep < length_ ? static_cast<double>(sweep) / static_cast<double>(length_) : 1;
  }

  std::uint64_t length_;
  int halvings_;
};

}  // namespace gpdpfa::detail
