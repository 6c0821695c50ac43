// How much log-likelihood all the data would lose if a pair of factors became one.
#pragma once

#include <span>
#include <vector>

#include "gpdpfa/detail/allocation/drawn/modes.hpp"
#include "gpdpfa/detail/model/likelihood.hpp"
#include "gpdpfa/detail/search/moves.hpp"

namespace gpdpfa::detail {

// The loadings are at their means. Their columns are the slots, and then one for each pair.
template <class Likelihood, class Real>
class MergeLoss {
 public:
  MergeLoss(const Layout& layout, const Prior& prior, const State& state,
            const StepWeights<Real>& weights, const Census& census, std::span<const Pair> pairs,
            bool is_thin)
      : layout_(layout),
        state_(state),
        weights_(weights),
        is_thin_(is_thin),
        totals_(weights.stride() + simd::padded<Real>(pairs.size())),
        etas_(totals_.size(), prior.eta),
        merged_column_(prior.n_factors, 0),
        pairs_(pairs.size()) {
    const auto copies = static_cast<double>(std::max<std::size_t>(layout.dirichlets().size(), 1));
    const auto total = [&](Factor k) { return static_cast<double>(census.counts[k]) / copies; };
    const std::vector<double> etas = etas_of(prior, state);
    for (const Factor k : weights.factors()) {
      totals_[weights.slot(k)] = total(k);
      etas_[weights.slot(k)] = etas[k];
    }
    for (std::size_t p = 0; p < pairs.size(); ++p) {
      const auto [j, k] = pairs[p];
      merged_column_[j] = merged_column_[k] = weights.stride() + p;
      totals_[weights.stride() + p] = total(j) + total(k);
      etas_[weights.stride() + p] = std::max(etas[j], etas[k]);
      pairs_[p] = {weights.is_live(j) ? weights.slot(j) : 0,
                   weights.is_live(k) ? weights.slot(k) : 0, weights.stride() + p};
    }
  }

  // One for each pair, if it alone is merged.
  [[nodiscard]] std::vector<double> measure(const Exchange& exchange, std::size_t threads) const {
    const Data& data = layout_.data();
    std::vector<Table<Real>> modes(layout_.dirichlets().size());
    for (std::size_t m = 0; m < modes.size(); ++m) {
      modes[m] = mean_loadings(state_.feature_counts[m], data.modes[m].n_levels);
    }
    const Table<Real> floor =
        mean_loadings({.sizes = {0}, .factors = {}, .counts = {}}, data.n_features);
    std::vector<Real> floor_totals(is_thin_ ? layout_.n_steps() : 0);
    for (std::size_t t = 0; t < floor_totals.size(); ++t) {
      floor_totals[t] = dot(floor[0], weights_.relative(t));
    }
    Table<double> by_block(layout_.blocks().count(), pairs_.size());
    parallel_for(layout_.n_own_blocks(), threads, [&](std::size_t own, std::size_t) {
      double* losses = by_block[layout_.first_block() + own];
      is_thin_ ? add_thin_block(own, floor, floor_totals, losses) : add_block(own, modes, losses);
    });
    exchange.add_reals(by_block.cells());
    std::vector<double> losses(pairs_.size());
    for (std::size_t block = 0; block < by_block.rows(); ++block) {
      for (std::size_t p = 0; p < pairs_.size(); ++p) losses[p] += by_block[block][p];
    }
    return losses;
  }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;

  // A pair's columns: its two factors', and their union's.
  struct Columns {
    std::size_t first = 0;
    std::size_t second = 0;
    std::size_t merged = 0;
  };

  void add_block(std::size_t own, const std::vector<Table<Real>>& modes, double* losses) const {
    const Data& data = layout_.data();
    const std::size_t first = layout_.first_column(own);
    Table<Real> phi;
    if (modes.empty()) {
      phi = mean_loadings(state_.feature_counts[own], data.n_features);
    } else {
      phi.reshape(layout_.block_starts(own).size() - 1, totals_.size());
      const auto row = [&](std::size_t m, std::size_t level) { return modes[m][level]; };
      multiply_modes(data, first, phi.rows(), row, phi);
    }
    std::vector<Real> totals;
    for (std::size_t v = 0; v < phi.rows(); ++v) {
      totals.clear();
      for (const std::int32_t t : steps_of(first + v)) {
        totals.push_back(dot(phi[v], weights_.relative(static_cast<std::size_t>(t))));
      }
      add_feature(first + v, phi[v], totals, pairs_, losses);
    }
  }

  // A thin feature bears only on the pairs in which it has counts. The others change no more than
  // the floor of its rates.
  void add_thin_block(std::size_t own, const Table<Real>& floor, std::span<const Real> floor_totals,
                      double* losses) const {
    const auto& [sizes, factors, counts] = state_.feature_counts[own];
    const auto n_features = static_cast<double>(layout_.data().n_features);
    Table<Real> phi = floor;
    std::vector<std::size_t> slots;
    std::vector<Columns> pairs;
    std::vector<Real> totals;
    const auto add = [&](std::size_t column, std::int64_t count) {
      const double mass = etas_[column] * n_features + totals_[column];
      phi[0][column] += static_cast<Real>(static_cast<double>(count) / mass);
    };
    for (std::size_t v = 0, i = 0; v < sizes.size(); ++v) {
      slots.clear();
      pairs.clear();
      for (const std::size_t end = i + sizes[v]; i < end; ++i) {
        if (weights_.is_live(factors[i]))
          add(slots.emplace_back(weights_.slot(factors[i])), counts[i]);
        const std::size_t merged = merged_column_[factors[i]];
        if (merged == 0) continue;
        if (phi[0][merged] == floor[0][merged]) pairs.push_back(pairs_[merged - weights_.stride()]);
        add(merged, counts[i]);
      }
      totals.clear();
      for (const std::int32_t t : steps_of(layout_.first_column(own) + v)) {
        const Real* weights = weights_.relative(static_cast<std::size_t>(t));
        Real total = floor_totals[static_cast<std::size_t>(t)];
        for (const std::size_t slot : slots)
          total += (phi[0][slot] - floor[0][slot]) * weights[slot];
        totals.push_back(total);
      }
      add_feature(layout_.first_column(own) + v, phi[0], totals, pairs, losses);
      for (const std::size_t slot : slots) phi[0][slot] = floor[0][slot];
      for (const Columns& pair : pairs) phi[0][pair.merged] = floor[0][pair.merged];
    }
  }

  [[nodiscard]] std::span<const std::int32_t> steps_of(std::size_t v) const {
    const Data& data = layout_.data();
    return {data.steps.data() + data.column_starts[v],
            data.steps.data() + data.column_starts[v + 1]};
  }

  [[nodiscard]] Table<Real> mean_loadings(const BlockCounts& block, std::size_t n_all) const {
    Table<Real> phi(block.sizes.size(), totals_.size());
    for (std::size_t v = 0; v < phi.rows(); ++v) std::ranges::copy(etas_, phi[v]);
    for_each_count(block, [&](std::size_t v, Factor k, std::int64_t count) {
      if (weights_.is_live(k)) phi[v][weights_.slot(k)] += static_cast<Real>(count);
      if (merged_column_[k] > 0) phi[v][merged_column_[k]] += static_cast<Real>(count);
    });
    std::vector<Real> scales(totals_.size());
    for (std::size_t i = 0; i < scales.size(); ++i) {
      scales[i] = static_cast<Real>(1 / (etas_[i] * static_cast<double>(n_all) + totals_[i]));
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
  void add_feature(std::size_t v, const Real* phi, std::span<const Real> totals,
                   std::span<const Columns> pairs, double* losses) const {
    const Data& data = layout_.data();
    const double q = Likelihood::has_bursts ? state_.log_dispersions[v] : 0;
    const auto begin = static_cast<std::size_t>(data.column_starts[v]);
    for (std::size_t p = 0; p < pairs.size(); p += simd::lanes<Real>) {
      const auto some = pairs.subspan(p, std::min(simd::lanes<Real>, pairs.size() - p));
      std::array<Index, simd::lanes<Real>> firsts{};
      std::array<Index, simd::lanes<Real>> seconds{};
      std::array<Real, simd::lanes<Real>> merged{};
      for (std::size_t i = 0; i < some.size(); ++i) {
        firsts[i] = static_cast<Index>(some[i].first);
        seconds[i] = static_cast<Index>(some[i].second);
        merged[i] = phi[some[i].merged];
      }
      const Reals first_gain = simd::load(merged.data()) - simd::gather(phi, firsts.data());
      const Reals second_gain = simd::load(merged.data()) - simd::gather(phi, seconds.data());
      Reals sum{};
      for (std::size_t cell = begin; cell < begin + totals.size(); ++cell) {
        const Real* weights = weights_.relative(static_cast<std::size_t>(data.steps[cell]));
        const Reals change = first_gain * simd::gather(weights, firsts.data()) +
                             second_gain * simd::gather(weights, seconds.data());
        const Real total = std::max(totals[cell - begin], std::numeric_limits<Real>::min());
        sum += loss(cell, total, simd::max(change / total, Reals{} - Real{0.999999}), q);
      }
      for (std::size_t i = 0; i < some.size(); ++i)
        losses[some[i].merged - weights_.stride()] += sum[i];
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
  bool is_thin_;
  std::vector<double> totals_;  // By column
  std::vector<double> etas_;
  std::vector<std::size_t> merged_column_;  // By factor; zero if it is in no pair
  std::vector<Columns> pairs_;
};

}  // namespace gpdpfa::detail
