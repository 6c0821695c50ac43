// Allocation with the loadings integrated out, for many thin features. It is exact.
//
// Write psi[k, v] = lambda[k] phi[k, v], and draw u[k] ~ Gam(V eta - gamma0 / K, lambda[k]). Given
// u the psi are independent Gam(eta, c + u[k]), so each feature's integrate out by themselves, and
// features can go to any thread or shard. Lambda goes with them: it must be drawn next.
#pragma once

#include <array>
#include <vector>

#include "gpdpfa/allocation/request.hpp"
#include "gpdpfa/allocation/token_block.hpp"
#include "gpdpfa/updates/dispersion.hpp"

namespace gpdpfa {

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
  if (options.frozen || !has_own_weights || !data.modes.empty() || prior.n_factors == 1 ||
      prior.n_factors > no_factor || data.n_features < fewest_features ||
      mass < 2 + 4 * prior.hyper.shape / prior.hyper.rate / n_factors) {
    return false;
  }
  if (layout.n_steps() >= std::size_t{1} << 30) return false;  // Lanes have 31 bits for rows.
  std::array<std::int64_t, 2> sums{0, std::ssize(data.coverage)};
  auto& [cost, obstacles] = sums;
  for (std::size_t own = 0; own < layout.n_own_blocks(); ++own) {
    std::int64_t in_block = 0;
    for (std::size_t v = 0; v + 1 < layout.block_starts(own).size(); ++v) {
      const std::int64_t tokens =
          std::min(seen_tokens(data, layout.first_column(own) + v), most_tokens_of_a_feature);
      cost += tokens * std::min(tokens / tokens_per_entry, static_cast<std::int64_t>(n_factors));
      in_block += tokens;
      obstacles += tokens == most_tokens_of_a_feature || in_block > 1 << 26 ? 1 : 0;
    }
  }
  options.exchange.add_counts(sums);
  return obstacles == 0 && static_cast<double>(cost) <=
                               cost_of_a_loading * n_factors * static_cast<double>(data.n_features);
}

template <class Likelihood, class Real>
class CollapsedRoute {
 public:
  using Request = AllocationRequest<Real>;

  // `exposed` is S[k]: the sum over steps of theta times exposure and effects.
  void draw_odds(const Request& request, Key key, const State& state,
                 std::span<const double> exposed) {
    const Layout& layout = request.layout;
    const double shape =
        eta_of(request.prior, state) * static_cast<double>(layout.data().n_features) -
        process_prior(request.prior, state).shape;
    // Without u the tokens stay where they are, which is a valid step too.
    holds_ = shape <= 0;
    Stream rng(key);
    Ingredients<double> source(rng);
    simd::Array<Real> inverse_masses(request.weights.stride());
    for (std::size_t k = 0; k < request.weights.factors().size(); k += simd::lanes<double>) {
      const auto lambda_u = gamma(source, simd::broadcast(std::max(shape, 0.0)));
      const auto mass =
          lambda_u + simd::load(state.lambda[0] + k) * (state.c + simd::load(&exposed[k]));
      simd::store_as(&inverse_masses[k], 1 / simd::max(mass, simd::broadcast(1e-30)));
    }
    odds_.update(request.weights, inverse_masses.data(), !Likelihood::is_binary,
                 Likelihood::is_binary || layout.has_missing_cells(), state.tokens.empty(),
                 request.threads);
  }

  void allocate(const Request& request, Key key, State& state, LogOdds& log_odds) {
    const Layout& layout = request.layout;
    workers_.resize(request.threads);
    orders_.resize(layout.n_own_blocks());
    state.tokens.resize(layout.n_own_blocks());
    parallel_for(layout.n_own_blocks(), request.threads, [&](std::size_t own, std::size_t thread) {
      Stream rng(key / (layout.first_block() + own));
      if (orders_[own].empty()) orders_[own] = longest_first(layout, own);
      const double odds = workers_[thread].allocate(rng, request, odds_, own, orders_[own], state);
      if (request.measure) log_odds.set(layout, own, odds);
      std::vector<Token>& tokens = state.tokens[own];
      if (!holds_ || tokens.empty()) workers_[thread].store(state.feature_counts[own], tokens);
      if constexpr (Likelihood::has_bursts) {
        draw_dispersions(rng, count_bursts(layout, own, tokens),
                         &state.log_dispersions[layout.first_column(own)]);
      }
      count_by_step(request, own, thread, tokens);
      request.counts.add_to_totals(thread, state.feature_counts[own]);
    });
  }

 private:
  static std::vector<BurstCounts> count_bursts(const Layout& layout, std::size_t own,
                                               std::span<const Token> tokens) {
    const auto starts = layout.block_starts(own);
    std::vector<BurstCounts> bursts(starts.size() - 1);
    auto cell = starts.front();
    std::size_t v = 0;
    for (const Token token : tokens) {
      while (starts[v + 1] <= cell) ++v;
      if (layout.data().counts[static_cast<std::size_t>(cell)] != missing_count) {
        bursts[v].counts += 1;
        bursts[v].followers += factor_of(token) == no_factor ? 1 : 0;
      }
      cell += token >= ends_cell ? 1 : 0;
    }
    return bursts;
  }

  // In a loop of its own, where many cache misses can overlap.
  static void count_by_step(const Request& request, std::size_t own, std::size_t thread,
                            std::span<const Token> tokens) {
    Table<std::int64_t>& table = request.counts.of_thread(thread);
    const bool is_contended = request.counts.is_contended();
    const std::int32_t* step =
        request.layout.data().steps.data() + request.layout.block_starts(own).front();
    for (const Token token : tokens) {
      if (factor_of(token) != no_factor) {
        std::int64_t* count = table[static_cast<std::size_t>(*step)] + factor_of(token);
        is_contended ? __atomic_fetch_add(count, 1, __ATOMIC_RELAXED) : ++*count;
      }
      step += token >= ends_cell ? 1 : 0;
    }
  }

  StepOdds<Real> odds_;
  std::vector<TokenBlock<Likelihood, Real>> workers_;
  std::vector<std::vector<std::uint32_t>> orders_;  // By block
  bool holds_ = false;
};

}  // namespace gpdpfa
