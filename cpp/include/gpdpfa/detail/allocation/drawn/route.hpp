// The paper's allocation, block by block: draw the loadings (eq. 2), then divide the counts.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/drawn/latent_counts.hpp"
#include "gpdpfa/detail/allocation/drawn/modes.hpp"
#include "gpdpfa/detail/allocation/request.hpp"
#include "gpdpfa/detail/support/stopwatch.hpp"

namespace gpdpfa::detail {

template <class Likelihood, class Real>
class DrawnRoute {
 public:
  using Request = AllocationRequest<Real>;

  static constexpr bool integrates_lambda = false;
  static constexpr bool packs_factors = true;

  // The threads that add to the counts by step. They share the work by blocks.
  static std::size_t writers(const Layout& layout, std::size_t threads) {
    return layout.n_own_blocks() > 1 ? threads : 1;
  }

  // This route keeps nothing of the state between sweeps.
  void forget() {}
  void write_tokens(const Layout& /*layout*/, std::size_t /*threads*/, State& /*state*/) const {}

  // What all blocks need: their shares of each factor, or a tensor's loadings by mode.
  void prepare(const Request& request, Key key, const State& state) {
    const Layout& layout = request.layout;
    etas_ = etas_of(request.prior, state);
    // With no counts yet the expected loadings are flat, so the first sweep goes by theta alone.
    mode_ = request.options.frozen || state.sweeps == 0 ? Loadings::expected : Loadings::drawn;
    if (layout.data().is_tensor()) {
      return modes_.draw(key, state, request.weights, etas_, mode_, request.threads);
    }
    draw_block_shares(key, layout, state, etas_, mode_, request.options.exchange, request.threads,
                      shares_);
  }

  void allocate(const Request& request, Key key, State& state, LogOdds& log_odds) {
    const Layout& layout = request.layout;
    if (notes_.empty()) notes_ = note_cells(layout);
    workers_.resize(request.threads);
    for (Worker& worker : workers_) worker.loadings_seconds = worker.allocation_seconds = 0;
    parallel_for(layout.n_own_blocks(), request.threads, [&](std::size_t own, std::size_t thread) {
      Stream rng(key / (layout.first_block() + own));
      const double odds = run_block(request, rng, own, thread, state);
      if (request.measure) log_odds.set(layout, own, odds);
    });
    if (!request.options.frozen) modes_.store_counts(request.threads, state);
    state.tokens.clear();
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
    Table<Real> products;  // A tile of a tensor's loadings
    double loadings_seconds = 0;
    double allocation_seconds = 0;
  };

  double run_block(const Request& request, Stream& rng, std::size_t own, std::size_t thread,
                   State& state) {
    const Layout& layout = request.layout;
    const std::size_t first = layout.first_column(own);
    const auto starts = layout.block_starts(own);
    const bool is_tensor = layout.data().is_tensor();
    Worker& worker = workers_[thread];
    Stopwatch watch;
    if (!is_tensor) {
      worker.loadings.draw(rng, state.feature_counts[own], request.weights,
                           shares_[layout.first_block() + own], etas_, mode_);
    }
    worker.loadings_seconds += watch.lap();

    auto& allocator = worker.allocator;
    allocator.begin_block(request.weights, request.counts.of_thread(thread),
                          request.counts.is_contended(), request.kept);
    const bool steers = 10 * state.sweeps < 9 * request.options.n_burnin;
    double log_odds = 0;
    for (std::size_t v = 0; v + 1 < starts.size(); v += features_per_tile) {
      const std::size_t size = std::min(features_per_tile, starts.size() - 1 - v);
      const Real* phi = is_tensor ? tensor_tile(request, first + v, size, worker.products)
                                  : worker.loadings.row(v);
      double* q = Likelihood::has_bursts ? &state.log_dispersions[first + v] : nullptr;
      log_odds += allocator.allocate(
          rng, layout, {starts.subspan(v, size + 1), notes_, phi, q, steers}, request.measure);
      if (Likelihood::has_bursts && !request.options.frozen) {
        draw_dispersions(rng, allocator.bursts(), q);
        steer_dispersions(allocator.bursts(), q);
      }
    }
    const BlockCounts& counts = allocator.feature_counts();
    request.counts.add_to_totals(thread, counts);
    if (is_tensor) {
      modes_.add(layout.data(), first, counts);
    } else if (!request.options.frozen) {
      state.feature_counts[own] = counts;
    }
    worker.allocation_seconds += watch.lap();
    return log_odds;
  }

  const Real* tensor_tile(const Request& request, std::size_t first, std::size_t size,
                          Table<Real>& products) const {
    products.reshape(size, request.weights.stride());
    const auto row = [this](std::size_t m, std::size_t level) { return modes_.row(m, level); };
    multiply_modes(request.layout.data(), first, size, row, products);
    return products[0];
  }

  std::vector<double> etas_;
  Loadings mode_ = Loadings::drawn;
  Table<double> shares_;  // Blocks x factors
  Modes<Real> modes_;
  std::vector<std::uint16_t> notes_;
  std::vector<Worker> workers_;
};

}  // namespace gpdpfa::detail
