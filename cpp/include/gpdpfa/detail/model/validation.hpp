// Checks of a prior and of a state, after which no index in them leads out of bounds.
#pragma once

#include <limits>
#include <numeric>

#include "gpdpfa/detail/model/derived.hpp"

namespace gpdpfa::detail {

inline void validate(const Prior& prior) {
  require(prior.n_factors >= 1 && prior.n_factors <= std::numeric_limits<Factor>::max(),
          "n_factors must be between 1 and 65535");
  require(finite_non_negative(prior.innovation), "innovation must be finite and not negative");
  require(prior.innovation == 0 || prior.dynamics != Dynamics::independent,
          "static dynamics take no innovation");
  require(!prior.transitions || prior.dynamics != Dynamics::independent,
          "static dynamics take no transitions");
  require(finite_positive(prior.eta), "eta must be finite and positive");
  require(prior.learn_eta || !prior.eta_per_factor, "eta_per_factor needs learn_eta");
  require(finite_positive(prior.theta_start), "theta_start must be finite and positive");
  require(finite_positive(prior.fixed_lambda.value_or(1)), "lambda must be finite and positive");
  for (const GammaPrior gamma : {prior.hyper, prior.start_rate.value_or(prior.hyper),
                                 prior.lambda_prior.value_or(prior.hyper), prior.spread}) {
    require(finite_positive(gamma.shape) && finite_positive(gamma.rate),
            "a gamma prior needs a finite, positive shape and rate");
  }
}

// Whether the tokens fill the block's cells, and add up to its counts.
inline bool agree(std::span<const Token> tokens, const BlockCounts& block, const Layout& layout,
                  std::size_t own, std::size_t n_factors, bool is_binary) {
  const auto starts = layout.block_starts(own);
  std::vector<std::int64_t> left(n_factors);
  std::size_t next = 0;
  for (std::size_t v = 0, first = 0; v < block.sizes.size(); first += block.sizes[v++]) {
    std::int64_t unplaced = 0;
    for (std::size_t i = first; i < first + block.sizes[v]; ++i) {
      left[block.factors[i]] += block.counts[i];
      unplaced += std::min<std::int64_t>(block.counts[i], std::ssize(tokens) + 1);
    }
    for (auto cell = starts[v]; cell < starts[v + 1]; ++cell) {
      const std::size_t begin = next;
      do {
        if (next == tokens.size()) return false;
        const Factor k = factor_of(tokens[next]);
        if (k != no_factor && (k >= n_factors || --left[k] < 0)) return false;
        unplaced -= k != no_factor ? 1 : 0;
      } while (tokens[next++] < ends_cell);
      const std::int64_t seen = layout.data().counts[static_cast<std::size_t>(cell)];
      if (!is_binary && seen != missing_count && !std::cmp_equal(seen, next - begin)) return false;
    }
    if (unplaced != 0) return false;
  }
  return next == tokens.size();
}

inline void validate_dispersions(const State& state, std::size_t size) {
  require(state.log_dispersions.size() == size &&
              std::ranges::all_of(state.log_dispersions, finite_positive),
          "the state's dispersions have a wrong shape or value");
}

inline void validate_slopes(const State& state, std::size_t n_numeric, std::size_t n_factors) {
  const auto is_finite = [](double x) { return std::isfinite(x); };
  require(state.slopes.rows() == n_numeric &&
              (n_numeric == 0 || state.slopes.columns() == n_factors) &&
              state.slope_means.size() == n_numeric && state.slope_precisions.size() == n_numeric &&
              std::ranges::all_of(state.slopes.cells(), is_finite) &&
              std::ranges::all_of(state.slope_means, is_finite) &&
              std::ranges::all_of(state.slope_precisions, finite_positive),
          "the state's slopes have a wrong shape or value");
}

inline void validate(const State& state, const Layout& layout, const Prior& prior,
                     bool is_binary = false) {
  const auto fits = [&](const Table<double>& table, std::size_t rows) {
    return table.rows() == rows && (rows == 0 || table.columns() == prior.n_factors) &&
           std::ranges::all_of(table.cells(), finite_non_negative);
  };
  const std::size_t n_sequences = layout.sequences().size();
  require(fits(state.lambda, 1) && fits(state.theta0, n_sequences) &&
              fits(state.theta, layout.n_steps()),
          "the state's lambda or theta has a wrong shape or value");
  require(state.c0.size() == n_sequences && state.c_t.size() == layout.n_steps() &&
              std::ranges::all_of(state.c0, finite_positive) &&
              std::ranges::all_of(state.c_t, finite_positive) && finite_positive(state.c) &&
              finite_non_negative(state.gamma0),
          "the state's rates have a wrong shape or value");
  require(fits(state.effects, layout.n_effects()) &&
              state.effect_shapes.size() == layout.data().covariates.size() &&
              std::ranges::all_of(state.effect_shapes, finite_positive) &&
              finite_positive(state.pool_shape) && finite_positive(state.pool_mean),
          "the state's effects or pooled rates have a wrong shape or value");
  validate_slopes(state, layout.data().numeric.size(), prior.n_factors);
  require(fits(state.transitions, prior.transitions ? prior.n_factors : 0) &&
              fits(state.popularity, prior.transitions ? 1 : 0),
          "the state's transitions have a wrong shape or value");
  const std::vector<std::size_t> blocks = layout.count_blocks();
  require(state.feature_counts.size() == blocks.size(), "the state has the wrong blocks");
  for (std::size_t own = 0; own < blocks.size(); ++own) {
    const auto& [sizes, factors, counts] = state.feature_counts[own];
    require(sizes.size() == blocks[own] &&
                std::reduce(sizes.begin(), sizes.end(), std::size_t{0}) == factors.size() &&
                counts.size() == factors.size() &&
                std::ranges::all_of(factors, [&](Factor k) { return k < prior.n_factors; }) &&
                std::ranges::all_of(counts, [](std::int64_t n) { return n > 0; }),
            "the state's feature counts have a wrong shape or value");
    require(state.tokens.empty() ||
                (state.tokens.size() == blocks.size() && !layout.data().is_tensor() &&
                 agree(state.tokens[own], state.feature_counts[own], layout, own, prior.n_factors,
                       is_binary)),
            "the state's tokens do not agree with its counts or with the data");
  }
  require(fits(state.factor_eta, prior.eta_per_factor ? 1 : 0),
          "the state's etas have a wrong shape or value");
  require(std::ranges::all_of(etas_of(prior, state), finite_positive),
          "the state's eta must be finite and positive");
}

}  // namespace gpdpfa::detail
