// How much log-likelihood all the data would lose if a pair of factors became one.
#pragma once

#include <span>
#include <vector>

#include "gpdpfa/allocation/modes.hpp"
#include "gpdpfa/model/likelihood.hpp"
#include "gpdpfa/search/moves.hpp"

namespace gpdpfa {

// The loadings are at their means. Their columns are the slots, and then one for each pair.
template <class Likelihood, class Real>
class MergeLoss {
 public:
  MergeLoss(const Layout& layout, const Prior& prior, const State& state,
            const StepWeights<Real>& weights, const Census& census, std::span<const Pair> pairs)
      : layout_(layout),
        state_(state),
        weights_(weights),
        eta_(eta_of(prior, state)),
        n_pairs_(pairs.size()),
        totals_(weights.stride() + simd::padded<Real>(pairs.size())),
        merged_column_(prior.n_factors, 0),
        firsts_(simd::padded<Real>(pairs.size())),
        seconds_(firsts_) {
    const auto copies = static_cast<double>(std::max<std::size_t>(layout.data().modes.size(), 1));
    const auto total = [&](Factor k) { return static_cast<double>(census.counts[k]) / copies; };
    for (const Factor k : weights.factors()) totals_[weights.slot(k)] = total(k);
    for (std::size_t p = 0; p < pairs.size(); ++p) {
      const auto [j, k] = pairs[p];
      merged_column_[j] = merged_column_[k] = weights.stride() + p;
      totals_[weights.stride() + p] = total(j) + total(k);
      firsts_[p] = static_cast<Index>(weights.is_live(j) ? weights.slot(j) : 0);
      seconds_[p] = static_cast<Index>(weights.is_live(k) ? weights.slot(k) : 0);
    }
  }

  // One for each pair, if it alone is merged.
  [[nodiscard]] std::vector<double> measure(const Exchange& exchange, std::size_t threads) const {
    const Data& data = layout_.data();
    std::vector<Table<Real>> modes(data.modes.size());
    for (std::size_t m = 0; m < data.modes.size(); ++m) {
      modes[m] = mean_loadings(state_.feature_counts[m], data.modes[m].n_levels);
    }
    Table<double> by_block(layout_.blocks().count(), firsts_.size());
    parallel_for(layout_.n_own_blocks(), threads, [&](std::size_t own, std::size_t) {
      const std::size_t block = layout_.first_block() + own;
      const std::size_t first = layout_.blocks().begin(block) - data.first_feature;
      Table<Real> phi;
      if (modes.empty()) {
        phi = mean_loadings(state_.feature_counts[own], data.n_features);
      } else {
        phi.reshape(layout_.blocks().length(block), totals_.size());
        const auto row = [&](std::size_t m, std::size_t level) { return modes[m][level]; };
        multiply_modes(data, first, phi.rows(), row, phi);
      }
      for (std::size_t v = 0; v < phi.rows(); ++v) {
        add_feature(first + v, phi[v], by_block[block]);
      }
    });
    exchange.add_reals(by_block.cells());
    std::vector<double> losses(n_pairs_);
    for (std::size_t block = 0; block < by_block.rows(); ++block) {
      for (std::size_t p = 0; p < n_pairs_; ++p) losses[p] += by_block[block][p];
    }
    return losses;
  }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;

  [[nodiscard]] Table<Real> mean_loadings(const BlockCounts& block, std::size_t n_all) const {
    Table<Real> phi(block.sizes.size(), totals_.size(), static_cast<Real>(eta_));
    for_each_count(block, [&](std::size_t v, Factor k, std::int64_t count) {
      if (weights_.is_live(k)) phi[v][weights_.slot(k)] += static_cast<Real>(count);
      if (merged_column_[k] > 0) phi[v][merged_column_[k]] += static_cast<Real>(count);
    });
    std::vector<Real> scales(totals_.size());
    for (std::size_t i = 0; i < scales.size(); ++i) {
      scales[i] = static_cast<Real>(1 / (eta_ * static_cast<double>(n_all) + totals_[i]));
    }
    for (std::size_t v = 0; v < phi.rows(); ++v) {
      for (std::size_t i = 0; i < scales.size(); ++i) phi[v][i] *= scales[i];
    }
    return phi;
  }

  [[nodiscard]] Real dot(const Real* a, const Real* b) const {
    Reals sum{};
    for (std::size_t i = 0; i < weights_.stride(); i += simd::lanes<Real>) {
      sum += simd::load(a + i) * simd::load(b + i);
    }
    return simd::sum(sum);
  }

  // A merge keeps each step's total rate, so the zeros need no visit.
  void add_feature(std::size_t v, const Real* phi, double* losses) const {
    const Data& data = layout_.data();
    const double q = Likelihood::has_bursts ? state_.log_dispersions[v] : 0;
    const auto begin = static_cast<std::size_t>(data.column_starts[v]);
    const auto end = static_cast<std::size_t>(data.column_starts[v + 1]);
    simd::Array<Real> totals(end - begin);
    for (std::size_t cell = begin; cell < end; ++cell) {
      totals[cell - begin] =
          dot(phi, weights_.relative(static_cast<std::size_t>(data.steps[cell])));
    }
    for (std::size_t p = 0; p < n_pairs_; p += simd::lanes<Real>) {
      const Reals merged = simd::load(phi + weights_.stride() + p);
      const Reals first_gain = merged - simd::gather(phi, &firsts_[p]);
      const Reals second_gain = merged - simd::gather(phi, &seconds_[p]);
      Reals sum{};
      for (std::size_t cell = begin; cell < end; ++cell) {
        const Real* weights = weights_.relative(static_cast<std::size_t>(data.steps[cell]));
        const Reals change = first_gain * simd::gather(weights, &firsts_[p]) +
                             second_gain * simd::gather(weights, &seconds_[p]);
        const Real total = std::max(totals[cell - begin], std::numeric_limits<Real>::min());
        sum += loss(cell, total, simd::max(change / total, Reals{} - Real{0.999999}), q);
      }
      for (std::size_t i = 0; i < simd::lanes<Real>; ++i) losses[p + i] += sum[i];
    }
  }

  // Of a cell whose rate grows by these shares of itself.
  [[nodiscard]] Reals loss(std::size_t cell, Real total, Reals growth, double q) const {
    const Data& data = layout_.data();
    const auto count = static_cast<double>(data.counts[cell]);
    const double rate = total * weights_.scales()[static_cast<std::size_t>(data.steps[cell])] *
                        (data.coverage.empty() ? 1 : data.coverage[cell]);
    if (count <= 0) return static_cast<Real>(-rate) * growth;
    if constexpr (Likelihood::is_binary) {
      const Reals apart = simd::broadcast(static_cast<Real>(rate));
      return Likelihood::log_odds(Reals{}, apart, Reals{}) -
             Likelihood::log_odds(Reals{}, apart * (1 + growth), Reals{});
    } else if constexpr (!Likelihood::has_bursts) {
      return static_cast<Real>(-count) * simd::log1p(growth);
    } else {
      const auto log_odds = [&](simd::Doubles rates) {
        return Likelihood::log_odds(simd::broadcast(count), rates, simd::broadcast(q));
      };
      const auto apart = log_odds(simd::broadcast(rate));
      auto lanes = simd::to_array(growth);
      for (std::size_t i = 0; i < lanes.size(); i += simd::lanes<double>) {
        const auto merged = rate * (1 + simd::load_as<double>(&lanes[i], simd::lanes<double>));
        simd::store_as(&lanes[i], apart - log_odds(merged));
      }
      return simd::load(lanes.data());
    }
  }

  const Layout& layout_;
  const State& state_;
  const StepWeights<Real>& weights_;
  double eta_;
  std::size_t n_pairs_;
  std::vector<double> totals_;              // By column
  std::vector<std::size_t> merged_column_;  // By factor; zero if it is in no pair
  std::vector<Index> firsts_;               // The pairs' slots
  std::vector<Index> seconds_;
};

}  // namespace gpdpfa
