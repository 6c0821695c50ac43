// With the loadings integrated out, factor k has the weight odds[t, k] (eta[k] + n[v, k]) in a
// cell. This holds the odds, and the running sums of the floor odds[t, k] eta[k].
#pragma once

#include <bit>
#include <limits>

#include "gpdpfa/detail/allocation/step_weights.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

// A factor in each lane, and its odds.
template <class Real>
struct Choice {
  simd::Vec<simd::Index<Real>> factors{};
  simd::Vec<Real> odds{};
};

// A step has a row of p for tokens, a row of q = -ln(1 - p) for clusters, or both.
struct OddsRows {
  bool tokens = false;
  bool clusters = false;
  // Counts that only guide a sweep include the cell's own, so p is then the Poisson rate of single
  // counts.
  bool is_guided = false;
};

template <class Real>
class StepOdds {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  // p[t, k] is the factor's expected count in the step, times `inverse_masses[k]`.
  void update(const StepWeights<Real>& weights, const Real* inverse_masses,
              std::span<const double> etas, OddsRows has, std::size_t threads) {
    etas_.assign(etas.begin(), etas.end());
    inverse_masses_.assign(inverse_masses, inverse_masses + weights.stride());
    const std::size_t n_steps = weights.scales().size();
    first_cluster_row_ = has.tokens ? n_steps : 0;
    odds_.reshape(first_cluster_row_ + (has.clusters ? n_steps : 0), weights.factors().size());
    sums_.reshape(odds_.rows(), odds_.columns());
    ends_.reshape(odds_.rows(), odds_.stride() / width);
    totals_.resize(odds_.rows());
    const Runs runs = Runs::of_steps(n_steps);
    parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t) {
      for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
        const Real scale = std::max(weights.rounded_scales()[t], smallest_scale);
        const auto p = [&](std::size_t k) {
          return simd::min(
              simd::load(weights.relative(t) + k) * simd::load(inverse_masses + k) * scale,
              simd::broadcast(1 - std::numeric_limits<Real>::epsilon()));
        };
        if (has.tokens) fill_row(t, p);
        if (has.clusters) {
          fill_row(first_cluster_row_ + t,
                   [&](std::size_t k) { return has.is_guided ? p(k) : -simd::log1p(-p(k)); });
        }
      }
    });
  }

  [[nodiscard]] Index n_factors() const { return static_cast<Index>(odds_.columns()); }

  [[nodiscard]] Indices rows(Indices steps, Indices is_cluster) const {
    return steps + (is_cluster & static_cast<Index>(first_cluster_row_));
  }
  // What one more count in a step adds to p.
  [[nodiscard]] Reals of_one_count(Indices factors) const {
    return simd::gather_by_memory(inverse_masses_.data(), factors);
  }
  [[nodiscard]] Reals etas(Indices factors) const {
    return simd::gather_by_memory(etas_.data(), factors);
  }
  [[nodiscard, gnu::always_inline]] Reals totals(Indices rows) const {
    return simd::gather_by_memory(totals_.data(), rows);
  }
  [[nodiscard, gnu::always_inline]] Reals at(Indices rows, Indices factors) const {
    return simd::gather_by_memory(odds_[0], rows * static_cast<Index>(odds_.stride()) + factors);
  }

  // In the wanted lanes, replaces the choice by where the running sum of the floor passes
  // `targets`.
  [[gnu::always_inline]] void find(Indices rows, Reals targets, Indices wanted,
                                   Choice<Real>& choice) const {
    const auto own_rows = simd::to_array(rows);
    const auto own_targets = simd::to_array(targets);
    simd::for_each_lane(simd::bits(wanted), [&](std::size_t lane) {
      const Index k = find(own_rows[lane], own_targets[lane]);
      const auto is_own = simd::lane_numbers<Index>() == static_cast<Index>(lane);
      choice.factors = is_own ? Indices{} + k : choice.factors;
      choice.odds = is_own ? Reals{} + odds_[own_rows[lane]][k] : choice.odds;
    });
  }

 private:
  // First the factor's vector, then its lane.
  [[nodiscard]] Index find(Index row, Real target) const {
    const Real* ends = ends_[row];
    std::size_t group = 0;
    for (std::size_t i = 0; i < ends_.stride(); i += width) {
      group += std::popcount(simd::bits_at_most(simd::load(ends + i), simd::broadcast(target)));
    }
    group = std::min(group, ends_.columns() - 1);
    const Reals sums = simd::load(sums_[row] + group * width);
    const auto lane = std::popcount(simd::bits_at_most(sums, simd::broadcast(target)));
    return std::min(static_cast<Index>(group * width + lane), n_factors() - 1);
  }

  static constexpr std::size_t width = simd::lanes<Real>;
  // Below it no cell has a second count, so only the ratios matter, and they must not underflow.
  static constexpr Real smallest_scale = 1e-15F;

  void fill_row(std::size_t row, auto values_from) {
    for (std::size_t k = 0; k < odds_.stride(); k += width) {
      simd::store(odds_[row] + k, values_from(k));
    }
    if (sum_row(row) > 0) return;
    std::fill_n(odds_[row], odds_.columns(), smallest_scale);  // Chance alone decides.
    sum_row(row);
  }

  Real sum_row(std::size_t row) {
    simd::store(ends_[row] + ends_.stride() - width,
                simd::broadcast(std::numeric_limits<Real>::max()));
    Real sum = 0;
    for (std::size_t group = 0; group < ends_.columns(); ++group) {
      const std::size_t k = group * width;
      const Reals own = simd::running_sum(simd::load(odds_[row] + k) * simd::load(&etas_[k]));
      simd::store(sums_[row] + k, sum + own);
      ends_[row][group] = sum += own[width - 1];
    }
    return totals_[row] = sum;
  }

  simd::Array<Real> etas_;
  simd::Array<Real> inverse_masses_;
  Table<Real> odds_;
  Table<Real> sums_;  // Running sums of the floor
  Table<Real> ends_;  // The last of them in each vector of a row
  std::vector<Real> totals_;
  std::size_t first_cluster_row_ = 0;
};

}  // namespace gpdpfa::detail
