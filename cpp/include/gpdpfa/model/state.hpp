// Everything that a sweep reads from the sweep before it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <optional>
#include <span>
#include <vector>

#include "gpdpfa/model/data.hpp"
#include "gpdpfa/model/prior.hpp"
#include "gpdpfa/model/tokens.hpp"
#include "gpdpfa/simd/math.hpp"
#include "gpdpfa/support/table.hpp"

namespace gpdpfa {

// The non-zero n[v, k] of a block: feature v owns the next sizes[v] factors and counts.
struct BlockCounts {
  std::vector<Factor> sizes;
  std::vector<Factor> factors;
  std::vector<std::int64_t> counts;

  bool operator==(const BlockCounts&) const = default;

  void clear() {
    sizes.clear();
    factors.clear();
    counts.clear();
  }

  // One more feature, from its count for each factor.
  void append(std::span<const std::int64_t> row) {
    sizes.push_back(0);
    for (std::size_t k = 0; k < row.size(); ++k) {
      if (row[k] == 0) continue;
      ++sizes.back();
      factors.push_back(static_cast<Factor>(k));
      counts.push_back(row[k]);
    }
  }
};

// Calls visit(feature in the block, factor, count).
inline void for_each_count(const BlockCounts& block, auto visit) {
  for (std::size_t v = 0, i = 0; v < block.sizes.size(); ++v) {
    for (const std::size_t end = i + block.sizes[v]; i < end; ++i) {
      visit(v, block.factors[i], block.counts[i]);
    }
  }
}

// The loadings phi are absent on purpose: each sweep draws them from `feature_counts`, a block
// at a time, so no features x factors array ever exists.
struct State {
  std::uint64_t sweeps = 0;
  double gamma0 = 1;
  double c = 1;
  Table<double> lambda;     // One row
  Table<double> theta0;     // Sequences x factors
  Table<double> theta;      // Steps x factors
  std::vector<double> c0;   // The rate of each sequence's step 0
  std::vector<double> c_t;  // The rate of each step
  std::vector<BlockCounts> feature_counts;

  // Each of these belongs to an option, and is empty or idle without it.
  Table<double> effects{};              // The covariates' levels x factors
  std::vector<double> effect_shapes{};  // By covariate
  double pool_shape = 10;               // Pooled rates are Gam(pool_shape, pool_shape / pool_mean)
  double pool_mean = 1;
  std::vector<double> log_dispersions{};  // By feature
  Table<double> transitions{};            // From x to
  Table<double> popularity{};             // One row
  std::optional<double> eta{};            // Where it is learned

  // By block, on the collapsed route. Without them, the next sweep makes them from the counts.
  std::vector<std::vector<Token>> tokens{};

  Table<double> factor_eta{};  // One row, in place of `eta`, where each factor learns its own

  // By numeric covariate
  Table<double> slopes{};  // With a column for each factor
  std::vector<double> slope_means{};
  std::vector<double> slope_precisions{};

  bool operator==(const State&) const = default;
};

inline double eta_of(const Prior& prior, const State& state) {
  return state.eta.value_or(prior.eta);
}

// By factor, whether or not they share it, and padded to whole vectors of any type.
inline std::vector<double> etas_of(const Prior& prior, const State& state) {
  std::vector<double> etas;
  if (prior.eta_per_factor) etas.assign(state.factor_eta[0], state.factor_eta[0] + prior.n_factors);
  etas.resize(simd::padded<float>(prior.n_factors), eta_of(prior, state));
  return etas;
}

// A learned eta starts low and rises, since a high one starves small factors, which never return.
inline double initial_eta(std::size_t n_loadings, const Prior& prior) {
  constexpr double most_prior_counts = 250;  // In each factor
  constexpr double part_of_prior_mean = 0.05;
  if (!prior.learn_eta) return prior.eta;
  return std::min(part_of_prior_mean * prior.eta,
                  most_prior_counts / static_cast<double>(n_loadings));
}

// The functions below work on as many factors, from `first` on, as a vector holds.
inline auto is_factor(const Prior& prior, std::size_t first) {
  return static_cast<double>(first) + simd::lane_numbers<double>() <
         static_cast<double>(prior.n_factors);
}

// The value for each factor, and zero in the padding.
inline simd::Doubles each(double value, const Prior& prior, std::size_t first) {
  return is_factor(prior, first) ? simd::broadcast(value) : simd::Doubles{};
}

inline simd::Doubles counts_at(const Table<std::int64_t>& counts, std::size_t t,
                               std::size_t first) {
  return __builtin_convertvector(counts.at(t, first), simd::Doubles);
}

// The chains read the counts last, and clear them while they are at hand.
inline simd::Doubles take_counts(std::int64_t* counts) {
  const auto taken = simd::load(counts);
  simd::store(counts, simd::Vec<std::int64_t>{});
  return __builtin_convertvector(taken, simd::Doubles);
}

// Whether theta is one plain chain, which has a path of its own and bare tables.
inline bool is_single_chain(const Prior& prior) {
  return prior.n_factors == 1 && !prior.transitions && prior.dynamics != Dynamics::independent;
}

// Steps x factors.
template <class T>
Table<T> step_table(const Layout& layout, const Prior& prior, T value = 0) {
  return is_single_chain(prior) ? Table<T>::bare_column(layout.n_steps(), value)
                                : Table<T>(layout.n_steps(), prior.n_factors, value);
}

// Over the numeric covariates, each slope times the step's value.
inline simd::Doubles sum_of_slopes(const Layout& layout, const State& state, std::size_t t,
                                   std::size_t first) {
  simd::Doubles sum{};
  for (std::size_t j = 0; j < state.slopes.rows(); ++j) {
    sum += state.slopes.at(j, first) * layout.data().numeric[j][t];
  }
  return sum;
}

// Part of the model: no data hold an empty factor's slopes, and its rate must not overflow.
inline simd::Doubles bounded_log_effect(simd::Doubles sum) {
  const auto bound = simd::broadcast(30.0);
  return sum > bound ? bound : simd::max(sum, -bound);
}

inline simd::Doubles with_slopes(simd::Doubles values, const Layout& layout, const State& state,
                                 std::size_t t, std::size_t first) {
  if (state.slopes.rows() == 0) return values;
  return values * simd::exp(bounded_log_effect(sum_of_slopes(layout, state, t, first)));
}

// The values times the step's seasonal and covariate effects.
inline simd::Doubles with_effects(simd::Doubles values, const Layout& layout, const State& state,
                                  std::size_t t, std::size_t first) {
  for (const std::uint32_t row : layout.effect_rows(t)) {
    values *= simd::load(state.effects[row] + first);
  }
  return with_slopes(values, layout, state, t, first);
}

// The same for one factor.
inline double with_effects(double value, const Layout& layout, const State& state, std::size_t t,
                           std::size_t k) {
  for (const std::uint32_t row : layout.effect_rows(t)) value *= state.effects[row][k];
  if (state.slopes.rows() == 0) return value;
  const std::size_t lane = k % simd::lanes<double>;
  return value * std::exp(bounded_log_effect(sum_of_slopes(layout, state, t, k - lane))[lane]);
}

// One factor's rate at a step, per unit of exposure.
inline double strength(const Layout& layout, const State& state, std::size_t t, std::size_t k) {
  return with_effects(state.lambda[0][k] * state.theta[t][k], layout, state, t, k);
}

// An emptied factor almost never returns, so all start alive, and share `level` counts a step.
inline State initial_state(const Layout& layout, const Prior& prior, double level) {
  const double strength = level / static_cast<double>(prior.n_factors);
  const bool starts_at_one = prior.lambda_prior || prior.transitions;
  const double lambda = prior.fixed_lambda.value_or(starts_at_one ? 1 : strength);
  const std::size_t n_sequences = layout.sequences().size();
  State state;
  state.lambda = {1, prior.n_factors, lambda};
  state.theta0 = {n_sequences, prior.n_factors, strength / lambda};
  state.theta = step_table(layout, prior, strength / lambda);
  state.c0.assign(n_sequences, 1);
  state.c_t.assign(layout.n_steps(), 1);
  for (const std::size_t size : layout.count_blocks()) {
    state.feature_counts.emplace_back().sizes.resize(size);
  }
  if (prior.eta_per_factor) {
    state.factor_eta = {1, prior.n_factors, initial_eta(layout.n_loadings(), prior)};
  } else if (prior.learn_eta) {
    state.eta = initial_eta(layout.n_loadings(), prior);
  }
  state.effects = {layout.n_effects(), prior.n_factors, 1};
  state.effect_shapes.assign(layout.data().covariates.size(), 10);
  const std::size_t n_numeric = layout.data().numeric.size();
  state.slopes = {n_numeric, prior.n_factors};
  state.slope_means.assign(n_numeric, 0);
  state.slope_precisions.assign(n_numeric, 10);
  if (prior.transitions) {
    state.popularity = {1, prior.n_factors, 1};
    state.transitions = {prior.n_factors, prior.n_factors,
                         0.5 / static_cast<double>(prior.n_factors)};
    for (std::size_t k = 0; k < prior.n_factors; ++k) state.transitions[k][k] += 0.5;
  }
  return state;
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

}  // namespace gpdpfa
