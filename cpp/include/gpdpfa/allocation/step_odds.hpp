// With the loadings integrated out, factor k has the weight odds[t, k] (eta + n[v, k]) in a cell.
// This holds the odds, and their running sums, from which the eta part is drawn.
#pragma once

#include <bit>
#include <limits>

#include "gpdpfa/allocation/step_weights.hpp"
#include "gpdpfa/simd/lookup.hpp"

namespace gpdpfa {

// A step has a row of p for tokens, a row of q = -ln(1 - p) for clusters, or both.
template <class Real>
class StepOdds {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  // p[t, k] is the factor's expected count in the step, times `inverse_masses[k]`. Counts that
  // only guide a sweep include the cell's own, so p is then the Poisson rate of single counts.
  void update(const StepWeights<Real>& weights, const Real* inverse_masses, bool has_tokens,
              bool has_clusters, bool is_guided, std::size_t threads) {
    const std::size_t n_steps = weights.scales().size();
    first_cluster_row_ = has_tokens ? n_steps : 0;
    odds_.reshape(first_cluster_row_ + (has_clusters ? n_steps : 0), weights.factors().size());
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
        if (has_tokens) fill_row(t, p);
        if (has_clusters) {
          fill_row(first_cluster_row_ + t,
                   [&](std::size_t k) { return is_guided ? p(k) : -simd::log1p(-p(k)); });
        }
      }
    });
  }

  [[nodiscard]] Index n_factors() const { return static_cast<Index>(odds_.columns()); }

  [[nodiscard]] Indices rows(Indices steps, Indices is_cluster) const {
    return steps + (is_cluster & static_cast<Index>(first_cluster_row_));
  }
  [[nodiscard]] Reals totals(Indices rows) const { return simd::gather(totals_.data(), rows); }
  [[nodiscard]] const Real* row(Index number) const { return odds_[number]; }

  // The factor at which the row's running sum passes `target`: first its vector, then its lane.
  [[nodiscard]] Index find(Index row, Real target) const {
    const Real* ends = ends_[row];
    std::size_t group = 0;
    for (std::size_t i = 0; i < ends_.stride(); i += width) {
      group += std::popcount(simd::bits_at_most(simd::load(ends + i), simd::broadcast(target)));
    }
    group = std::min(group, ends_.columns() - 1);
    const Reals own = simd::running_sum(simd::load(odds_[row] + group * width));
    const Real rest = target - (ends[group] - own[width - 1]);
    const auto lane = std::popcount(simd::bits_at_most(own, simd::broadcast(rest)));
    return std::min(static_cast<Index>(group * width + lane), n_factors() - 1);
  }

 private:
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
      ends_[row][group] = sum += simd::sum(simd::load(odds_[row] + group * width));
    }
    return totals_[row] = sum;
  }

  Table<Real> odds_;
  Table<Real> ends_;  // The running sum at the end of each vector of a row
  std::vector<Real> totals_;
  std::size_t first_cluster_row_ = 0;
};

}  // namespace gpdpfa
