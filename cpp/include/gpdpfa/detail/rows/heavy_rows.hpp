// Rows with many counts in each cell. Their psi is drawn, and binomials divide each cell among the
// factors, so a row costs its cells and not its counts.
#pragma once

#include <array>
#include <vector>

#include "gpdpfa/detail/random/factorial.hpp"
#include "gpdpfa/detail/random/multinomials.hpp"
#include "gpdpfa/detail/rows/job.hpp"

namespace gpdpfa::detail {

// One thread's workspace.
template <class Real>
class alignas(64) HeavyRows {
 public:
  // Returns the rows' log-likelihood but for the factorials, if the job measures.
  double allocate(const RowJob<Real>& job, Stream& rng, RowBatch<Real>& batch,
                  RowTally<Real> tally) {
    counts_.resize(job.loadings.stride());
    psi_.resize(job.loadings.stride());
    drawn_.clear();
    double log_likelihood = 0;
    Ingredients<double> source(rng);
    const Cluster* old = batch.clusters.data();
    for (const std::size_t d : batch.rows) {
      const std::size_t t = job.step_of(d);
      do counts_[factor_of(*old)] += size_of(*old);
      while (!is_last(*old++));
      const double pull =
          job.draw_pulls(source, simd::broadcast(static_cast<double>(job.totals[d])),
                         simd::broadcast(job.shape_sums[t]))[0];
      tally.add_pull(t, pull);
      draw_psi(source, job, d, -std::expm1(-pull));
      if (job.measure) log_likelihood += measure(job, d);
      divide_cells(rng, job, d, tally);
      close_row(rng, job, t, tally);
    }
    batch.clusters = drawn_;
    return log_likelihood;
  }

 private:
  // It leaves the counts at zero.
  void draw_psi(Ingredients<double>& source, const RowJob<Real>& job, std::size_t d, double p) {
    const Real* shapes = job.shapes[job.step_of(d)];
    // A row that is new has no counts yet, and takes its share of them by the shapes.
    const bool is_new = std::ranges::max(counts_) == 0;
    const double growth =
        is_new ? 1 + static_cast<double>(job.totals[d]) / job.shape_sums[job.step_of(d)] : 1;
    for (std::size_t k = 0; k < psi_.size(); k += simd::lanes<double>) {
      const auto shape = simd::load_as<double>(shapes + k, simd::lanes<double>);
      const auto drawn = gamma(source, shape + take_counts(&counts_[k]));
      simd::store_as(&psi_[k], p * growth * (is_new ? drawn + shape : drawn));
    }
  }

  [[nodiscard]] double measure(const RowJob<Real>& job, std::size_t d) const {
    double sum = -std::accumulate(psi_.begin(), psi_.end(), 0.0);
    for (auto cell = job.rows.starts[d]; cell < job.rows.starts[d + 1]; ++cell) {
      const auto i = static_cast<std::size_t>(cell);
      const Real* phi = job.loadings[static_cast<std::size_t>(job.rows.features[i])];
      const double rate = std::inner_product(psi_.begin(), psi_.end(), phi, 1e-300);
      sum += static_cast<double>(job.rows.counts[i]) * std::log(rate);
    }
    return sum;
  }

  void divide_cells(Stream& rng, const RowJob<Real>& job, std::size_t d, RowTally<Real>& tally) {
    std::array<std::size_t, Multinomials<double>::width> offsets{};
    for (auto cell = job.rows.starts[d]; cell < job.rows.starts[d + 1]; ++cell) {
      const auto i = static_cast<std::size_t>(cell);
      const auto v = static_cast<std::size_t>(job.rows.features[i]);
      offsets[cells_.size()] = v * job.loadings.stride();
      cells_.add(job.rows.counts[i], psi_.data(), job.loadings[v], psi_.size());
      if (cells_.size() < offsets.size() && cell + 1 < job.rows.starts[d + 1]) continue;
      cells_.draw(rng, [&](std::size_t member, std::size_t first, simd::Doubles parts) {
        simd::for_each_lane(simd::bits(parts > 0), [&](std::size_t lane) {
          // If every weight has underflowed, a part may lie in the padding.
          const std::size_t k = std::min(first + lane, job.prior.n_factors - 1);
          counts_[k] += static_cast<std::int64_t>(parts[lane]);
          tally.add_to_feature(offsets[member] + k, static_cast<std::int32_t>(parts[lane]));
        });
      });
    }
  }

  // Draws the tables, and moves the counts into clusters.
  void close_row(Stream& rng, const RowJob<Real>& job, std::size_t t, RowTally<Real>& tally) {
    for (std::size_t k = 0; k < job.prior.n_factors; ++k) {
      const std::int64_t count = std::exchange(counts_[k], 0);
      if (count == 0) continue;
      tally.add_tables(t, k, crt(rng, count, job.shapes[t][k]));
      tally.add_to_sum(tally.sums_of(t)[k], count);
      const std::size_t begin = drawn_.size();
      drawn_.resize(begin + static_cast<std::size_t>((count - 1) / largest_cluster + 1));
      write_clusters(&drawn_[begin], static_cast<std::int64_t>(k), count, false);
    }
    drawn_.back() |= ends_cell;
  }

  simd::Array<std::int64_t> counts_;  // By factor
  simd::Array<Real> psi_;
  Multinomials<double> cells_;
  std::vector<Cluster> drawn_;
};

}  // namespace gpdpfa::detail
