// The half of a sweep that goes over the features: loadings, then allocation, block by block.
#pragma once

#include <chrono>
#include <numeric>
#include <vector>

#include "gpdpfa/allocation/latent_counts.hpp"
#include "gpdpfa/allocation/modes.hpp"
#include "gpdpfa/model/options.hpp"

namespace gpdpfa {

class Stopwatch {
 public:
  // Seconds since the last lap.
  double lap() {
    const auto previous = std::exchange(last_, std::chrono::steady_clock::now());
    return std::chrono::duration<double>(last_ - previous).count();
  }

 private:
  std::chrono::steady_clock::time_point last_ = std::chrono::steady_clock::now();
};

template <class Likelihood, class Real>
class FeaturePass {
 public:
  struct Request {
    const Layout& layout;
    const Prior& prior;
    const Options& options;
    const StepWeights<Real>& weights;
    std::size_t threads;
    Loadings mode;
    double kept;
    bool measure;
    bool is_burning_in;
  };

  // What all blocks need: their shares of each factor, or a tensor's loadings by mode.
  void draw_block_shares(const Request& request, Key key, const State& state) {
    const Layout& layout = request.layout;
    if (!layout.data().modes.empty()) {
      return modes_.draw(key, state, request.weights, request.prior.eta, request.mode,
                         request.threads);
    }
    shares_.reshape(layout.blocks().count(), request.prior.n_factors);
    if (layout.n_own_blocks() < shares_.rows()) std::ranges::fill(shares_.cells(), 0);
    parallel_for(layout.n_own_blocks(), request.threads, [&](std::size_t own, std::size_t) {
      const std::size_t block = layout.first_block() + own;
      Stream rng(key / block);
      draw_block_mass(rng, state.feature_counts[own], request.prior.eta, request.mode,
                      {shares_[block], shares_.stride()});
    });
    request.options.exchange.add_reals(shares_.cells());
    parallel_for(shares_.stride() / simd::lanes<double>, request.threads,
                 [&](std::size_t group, std::size_t) {
                   normalize_block_masses(shares_, group * simd::lanes<double>);
                 });
  }

  void draw_loadings_and_allocate(const Request& request, Key key, State& state) {
    prepare(request);
    parallel_for(request.layout.n_own_blocks(), request.threads,
                 [&](std::size_t own, std::size_t thread) {
                   Stream rng(key / (request.layout.first_block() + own));
                   run_block(request, rng, own, thread, state);
                 });
    if (!request.options.frozen) modes_.store_counts(request.threads, state);
    merge_step_counts(request);
    if (request.measure) request.options.exchange.add_reals(log_odds_);
  }

  [[nodiscard]] Table<std::int64_t>& step_counts() { return step_counts_.front(); }
  // Spares the next pass from doing it.
  void note_step_counts_cleared() { are_cleared_ = true; }
  [[nodiscard]] const std::vector<std::int64_t>& factor_totals() const { return factor_totals_; }
  [[nodiscard]] double log_odds() const {
    return std::accumulate(log_odds_.begin(), log_odds_.end(), 0.0);
  }

  // The part of the last pass that went into loadings rather than allocation.
  [[nodiscard]] double loadings_time_share() const {
    double loadings = 0;
    double all = 0;
    for (const Worker& worker : workers_) {
      loadings += worker.loadings_seconds;
      all += worker.loadings_seconds + worker.allocation_seconds;
    }
    return all > 0 ? loadings / all : 0;
  }

 private:
  struct alignas(64) Worker {
    TileAllocator<Likelihood, Real> allocator;
    BlockLoadings<Real> loadings;
    Table<Real> products;              // A tile of a tensor's loadings
    std::vector<std::int64_t> totals;  // By factor
    double loadings_seconds = 0;
    double allocation_seconds = 0;
  };

  void prepare(const Request& request) {
    const Layout& layout = request.layout;
    workers_.resize(request.threads);
    for (Worker& worker : workers_) {
      worker.loadings_seconds = worker.allocation_seconds = 0;
      worker.totals.assign(simd::padded<std::int64_t>(request.prior.n_factors), 0);
    }
    // Each thread counts by slot in a table of its own, unless that is larger than the data.
    const std::size_t table_size = layout.n_steps() * request.prior.n_factors;
    const bool shared = table_size > std::max<std::size_t>(layout.data().steps.size(), 1U << 17);
    if (!std::exchange(are_cleared_, false)) step_counts_.clear();
    step_counts_.resize(shared || layout.n_own_blocks() == 1 ? 1 : request.threads);
    for (auto& table : step_counts_) {
      if (table.rows() == 0) table = step_table<std::int64_t>(layout, request.prior);
    }
    log_odds_.assign(layout.blocks().count(), 0);
    log_factorials_.resize(layout.n_own_blocks(), -1);
  }

  void run_block(const Request& request, Stream& rng, std::size_t own, std::size_t thread,
                 State& state) {
    const Data& data = request.layout.data();
    const std::size_t block = request.layout.first_block() + own;
    const std::size_t first = request.layout.blocks().begin(block) - data.first_feature;
    const auto starts =
        data.column_starts.subspan(first, request.layout.blocks().length(block) + 1);
    const bool is_tensor = !data.modes.empty();
    Worker& worker = workers_[thread];
    Stopwatch watch;
    if (!is_tensor) {
      worker.loadings.draw(rng, state.feature_counts[own], request.weights, shares_[block],
                           request.prior.eta, request.mode);
    }
    worker.loadings_seconds += watch.lap();

    const bool is_shared = step_counts_.size() == 1;
    const bool contended = is_shared && request.threads > 1 && request.layout.n_own_blocks() > 1;
    auto& allocator = worker.allocator;
    allocator.begin_block(request.weights, step_counts_[is_shared ? 0 : thread], contended,
                          request.kept);
    double log_odds = 0;
    for (std::size_t v = 0; v + 1 < starts.size(); v += features_per_tile) {
      const std::size_t size = std::min(features_per_tile, starts.size() - 1 - v);
      const Real* phi = is_tensor ? tensor_tile(request, first + v, size, worker.products)
                                  : worker.loadings.row(v);
      double* q = Likelihood::has_bursts ? &state.log_dispersions[first + v] : nullptr;
      log_odds += allocator.allocate(rng, request.layout,
                                     {starts.subspan(v, size + 1), phi, q, request.is_burning_in},
                                     request.measure);
      if (Likelihood::has_bursts && !request.options.frozen) {
        draw_dispersions(rng, allocator.bursts(), q);
        steer_dispersions(allocator.bursts(), q);
      }
    }
    const BlockCounts& counts = allocator.feature_counts();
    for (std::size_t i = 0; i < counts.counts.size(); ++i) {
      worker.totals[counts.factors[i]] += counts.counts[i];
    }
    if (is_tensor) {
      modes_.add(data, first, counts);
    } else if (!request.options.frozen) {
      state.feature_counts[own] = counts;
    }
    if (request.measure) log_odds_[block] = log_odds - log_factorials(own, data, starts);
    worker.allocation_seconds += watch.lap();
  }

  const Real* tensor_tile(const Request& request, std::size_t first, std::size_t size,
                          Table<Real>& products) const {
    products.reshape(size, request.weights.stride());
    const auto row = [this](std::size_t m, std::size_t level) { return modes_.row(m, level); };
    multiply_modes(request.layout.data(), first, size, row, products);
    return products[0];
  }

  double log_factorials(std::size_t own, const Data& data, std::span<const std::int64_t> starts) {
    double& cached = log_factorials_[own];
    if (cached < 0) {
      cached = 0;
      for (std::int64_t cell = starts.front(); cell < starts.back(); ++cell) {
        cached += log_factorial(static_cast<double>(data.counts[static_cast<std::size_t>(cell)]));
      }
    }
    return cached;
  }

  void merge_step_counts(const Request& request) {
    Table<std::int64_t>& merged = step_counts_.front();
    const std::vector<Factor>& factors = request.weights.factors();
    if (step_counts_.size() > 1 || factors.back() + std::size_t{1} != factors.size()) {
      const Runs runs = Runs::of_steps(merged.rows());
      parallel_for(runs.count(), request.threads, [&](std::size_t run, std::size_t) {
        for (Table<std::int64_t>& own : std::span(step_counts_).subspan(1)) {
          move_onto(merged[runs.begin(run)], {own[runs.begin(run)], own[runs.end(run)]});
        }
        for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) unpack(merged[t], factors);
      });
    }
    factor_totals_.assign(workers_.front().totals.size(), 0);
    for (Worker& worker : workers_) move_onto(factor_totals_.data(), worker.totals);
    request.options.exchange.add_counts(merged.cells());
    request.options.exchange.add_counts(factor_totals_);
  }

  // Moves each slot's count to the column of its factor, which is never further left.
  static void unpack(std::int64_t* row, const std::vector<Factor>& factors) {
    for (std::size_t end = factors.size(); end > 0 && factors[end - 1] != end - 1; --end) {
      row[factors[end - 1]] = std::exchange(row[end - 1], 0);
    }
  }

  static void move_onto(std::int64_t* sums, std::span<std::int64_t> terms) {
    for (std::int64_t& term : terms) *sums++ += std::exchange(term, 0);
  }

  Table<double> shares_;  // Blocks x factors
  Modes<Real> modes_;
  std::vector<Worker> workers_;
  std::vector<Table<std::int64_t>> step_counts_;
  bool are_cleared_ = false;
  std::vector<std::int64_t> factor_totals_;
  std::vector<double> log_odds_;
  std::vector<double> log_factorials_;
};

}  // namespace gpdpfa
