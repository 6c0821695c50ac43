// Allocation with the loadings integrated out, for many thin features. It is exact.
//
// Write psi[k, v] = lambda[k] phi[k, v], and draw u[k] ~ Gam(V eta[k] - gamma0 / K, lambda[k]).
// Given u the psi are independent Gam(eta[k], c + u[k]), so each feature's integrate out by
// themselves, and features can go to any thread or shard. Lambda goes with them: it must be drawn
// next.
#pragma once

#include <array>
#include <vector>

#include "gpdpfa/detail/allocation/collapsed/assignments.hpp"
#include "gpdpfa/detail/allocation/collapsed/token_allocator.hpp"
#include "gpdpfa/detail/allocation/collapsed/warm_allocator.hpp"
#include "gpdpfa/detail/allocation/request.hpp"
#include "gpdpfa/detail/updates/dispersion.hpp"

namespace gpdpfa::detail {

// By the model and the data's shape alone, so that every thread and shard agrees.
inline bool suits_collapsed_route(const Layout& layout, const Prior& prior,
                                  const Options& options) {
  constexpr std::size_t fewest_features = 256;
  // Here a token costs the length of its feature's list, and there a feature costs a gamma variate
  // for each factor. These are rough: near the border either route does well.
  constexpr std::int64_t tokens_per_entry = 4;
  // Under a larger eta few factors stay live, and drawn loadings mix well, so they cost far less.
  constexpr double small_eta = 0.03;
  const double cost_of_a_loading = initial_eta(layout.n_loadings(), prior) < small_eta ? 8 : 0.25;
  const Data& data = layout.data();
  const auto n_factors = static_cast<double>(prior.n_factors);
  // The trick needs each factor to have a weight of its own from the gamma process, and V eta to
  // be well above its shape.
  const bool has_own_weights = !prior.transitions && !prior.lambda_prior && !prior.fixed_lambda;
  const double mass =
      initial_eta(layout.n_loadings(), prior) * static_cast<double>(data.n_features);
  if (options.frozen || !has_own_weights || data.is_tensor() || prior.n_factors == 1 ||
      prior.n_factors > no_factor || data.n_features < fewest_features ||
      mass < 2 + 4 * prior.hyper.shape / prior.hyper.rate / n_factors) {
    return false;
  }
  // A lane has 31 bits for its feature, and for a place in two tables of odds.
  constexpr std::size_t most_places = std::size_t{1} << 31;
  if (std::max(data.n_features, 2 * layout.n_steps() * (prior.n_factors + 15)) >= most_places) {
    return false;
  }
  std::array<std::int64_t, 2> sums{0, std::ssize(data.coverage)};
  auto& [cost, obstacles] = sums;
  for (std::size_t v = 0; v < layout.n_own_features(); ++v) {
    const std::int64_t tokens = std::min(count_slots(data, v), most_tokens_of_a_feature);
    cost += tokens * std::min(tokens / tokens_per_entry, static_cast<std::int64_t>(n_factors));
    obstacles += tokens == most_tokens_of_a_feature ? 1 : 0;
  }
  options.exchange.add_counts(sums);
  return obstacles == 0 && static_cast<double>(cost) <=
                               cost_of_a_loading * n_factors * static_cast<double>(data.n_features);
}

template <class Likelihood, class Real>
class CollapsedRoute {
 public:
  using Request = AllocationRequest<Real>;

  static constexpr bool integrates_lambda = true;
  static constexpr bool packs_factors = false;  // Its tokens name factors, and not slots.

  static std::size_t writers(const Layout& /*layout*/, std::size_t threads) { return threads; }
  static double loadings_time_share() { return 0; }

  explicit CollapsedRoute(const Layout& layout) : assignments_(layout, Likelihood::is_binary) {
    sums_.log_odds.resize(layout.n_own_features());
    if (Likelihood::has_bursts) sums_.followers.resize(layout.n_own_features());
  }

  // The next sweep goes by the state's counts and tokens, which something else has changed.
  void forget() { has_read_ = false; }

  // Between sweeps the tokens are kept here, and the state gets them when it is asked for.
  void write_tokens(const Layout& layout, std::size_t threads, State& state) const {
    if (has_read_ && state.tokens.empty()) state.tokens = assignments_.tokens(layout, threads);
  }

  // Draws u, and with it the odds of each step and factor.
  void prepare(const Request& request, Key key, const State& state) {
    const Layout& layout = request.layout;
    const std::vector<double> etas = etas_of(request.prior, state);
    const auto n_features = static_cast<double>(layout.data().n_features);
    const bool is_guided = !has_read_ && state.tokens.empty();
    holds_ = false;
    Stream rng(key);
    Ingredients<double> source(rng);
    simd::Array<Real> inverse_masses(request.weights.stride());
    for (std::size_t k = 0; k < request.weights.factors().size(); k += simd::lanes<double>) {
      const auto shapes =
          n_features * simd::load(&etas[k]) - process_prior(request.prior, state).shape;
      // Without u the tokens stay where they are, which is a valid step too.
      holds_ |= !is_guided && simd::any((shapes <= 0) & is_factor(request.prior, k));
      const auto lambda_u = gamma(source, simd::max(shapes, simd::Doubles{}));
      const auto mass =
          lambda_u + simd::load(state.lambda[0] + k) * (state.c + simd::load(&request.exposed[k]));
      simd::store_as(&inverse_masses[k], 1 / simd::max(mass, simd::broadcast(1e-30)));
    }
    const OddsRows rows{.tokens = !Likelihood::is_binary,
                        .clusters = Likelihood::is_binary || layout.has_missing_cells(),
                        .is_guided = is_guided};
    odds_.update(request.weights, inverse_masses.data(), etas, rows, request.threads);
  }

  void allocate(const Request& request, Key key, State& state, LogOdds& log_odds) {
    workers_.resize(request.threads);
    const TokenJob<Real> job = begin(request, key / 0, state);
    parallel_for(assignments_.size(), request.threads, [&](std::size_t b, std::size_t thread) {
      StepTally<Real> tally(holds_ ? nullptr : &request.counts.of_thread(thread),
                            request.counts.is_contended());
      workers_[thread].allocate(job, assignments_.batch(b), assignments_[b], tally);
      tally.flush();
      holds_ ? tally_again(request, b, thread) : workers_[thread].store(assignments_[b]);
    });
    write_counts(request, state, log_odds);
    if (!Likelihood::has_bursts || holds_) return;
    const Layout& layout = request.layout;
    parallel_for(layout.n_own_blocks(), request.threads, [&](std::size_t own, std::size_t) {
      Stream rng(key / (1 + layout.first_block() + own));
      draw_dispersions(rng, count_bursts(layout, own),
                       &state.log_dispersions[layout.first_column(own)]);
    });
  }

  // One pass of the warm-up. It leaves `write_counts` to the caller.
  void warm_up(const Request& request, Key key, State& state) {
    const std::vector<double> etas = etas_of(request.prior, state);
    const auto n_features = static_cast<double>(request.layout.data().n_features);
    simd::Array<Real> inverse_masses(request.weights.stride());
    for (const Factor k : request.weights.factors()) {
      const double mass = etas[k] * n_features + state.lambda[0][k] * request.exposed[k];
      inverse_masses[k] = static_cast<Real>(1 / mass);
    }
    odds_.update(request.weights, inverse_masses.data(), etas, {.tokens = true}, request.threads);
    warm_workers_.resize(request.threads);
    const TokenJob<Real> job = begin(request, key, state);
    parallel_for(assignments_.size(), request.threads, [&](std::size_t b, std::size_t thread) {
      StepTally<Real> tally(&request.counts.of_thread(thread), request.counts.is_contended());
      warm_workers_[thread].allocate(job, assignments_.batch(b), assignments_[b], tally);
      tally.flush();
    });
  }

  // Brings the state's counts, the totals and the log odds up to date.
  void write_counts(const Request& request, State& state, LogOdds& log_odds) const {
    const Layout& layout = request.layout;
    parallel_for(layout.n_own_blocks(), request.threads, [&](std::size_t own, std::size_t thread) {
      BlockCounts& block = state.feature_counts[own];
      assignments_.write_counts(layout, own, block);
      request.counts.add_to_totals(thread, block);
      if (!request.measure) return;
      const auto terms =
          std::span(sums_.log_odds).subspan(layout.first_column(own), block.sizes.size());
      log_odds.set(layout, own, std::accumulate(terms.begin(), terms.end(), 0.0));
    });
  }

 private:
  TokenJob<Real> begin(const Request& request, Key key, State& state) {
    if (!std::exchange(has_read_, true)) assignments_.read(request.layout, state, request.threads);
    state.tokens.clear();
    const std::size_t first_feature = request.layout.data().first_feature;
    return {key, odds_, first_feature, state.log_dispersions, request.measure, sums_};
  }

  [[nodiscard]] std::vector<BurstCounts> count_bursts(const Layout& layout, std::size_t own) const {
    const auto starts = layout.block_starts(own);
    std::vector<BurstCounts> bursts(starts.size() - 1);
    for (std::size_t v = 0; v < bursts.size(); ++v) {
      for (auto cell = starts[v]; cell < starts[v + 1]; ++cell) {
        const std::int64_t count = layout.data().counts[static_cast<std::size_t>(cell)];
        bursts[v].counts += count == missing_count ? 0 : static_cast<double>(count);
      }
      bursts[v].followers = sums_.followers[layout.first_column(own) + v];
    }
    return bursts;
  }

  // The old clusters of a batch, for a sweep in which they stay.
  void tally_again(const Request& request, std::size_t b, std::size_t thread) {
    Table<std::int64_t>& table = request.counts.of_thread(thread);
    const FeatureBatch<Real>& batch = assignments_.batch(b);
    for_each_cluster(
        batch, assignments_[b], [&](const auto&, std::size_t row, std::size_t lane, auto one) {
          if ((one & no_factor) == no_factor) return;
          std::int64_t* counts = table[static_cast<std::size_t>(batch.steps[row][lane])];
          __atomic_fetch_add(counts + (one & no_factor), one >> cluster::size_shift,
                             __ATOMIC_RELAXED);
        });
  }

  Assignments<Real> assignments_;
  StepOdds<Real> odds_;
  FeatureSums sums_;
  std::vector<TokenAllocator<Likelihood, Real>> workers_;
  std::vector<WarmAllocator<Real>> warm_workers_;
  bool has_read_ = false;  // Whether `assignments_` follow the state
  bool holds_ = false;
};

}  // namespace gpdpfa::detail
