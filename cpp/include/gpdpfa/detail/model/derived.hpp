// Quantities that follow from a state: etas, effects and strengths.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "gpdpfa/detail/model/layout.hpp"
#include "gpdpfa/detail/simd/math.hpp"
#include "gpdpfa/prior.hpp"
#include "gpdpfa/state.hpp"

namespace gpdpfa::detail {

// Calls visit(feature in the block, factor, count).
inline void for_each_count(const BlockCounts& block, auto visit) {
  for (std::size_t v = 0, i = 0; v < block.sizes.size(); ++v) {
    for (const std::size_t end = i + block.sizes[v]; i < end; ++i) {
      visit(v, block.factors[i], block.counts[i]);
    }
  }
}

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

// Calls take(place, count) for the non-zeros of a padded row of counts, and clears them.
template <class Count>
void take_non_zeros(Count* row, std::size_t stride, auto take) {
  for (std::size_t first = 0; first < stride; first += 64) {
    std::uint64_t found = 0;
    for (std::size_t i = first; i < std::min(first + 64, stride); i += simd::lanes<Count>) {
      found |= std::uint64_t{simd::bits(0 - simd::load(row + i))} << (i - first);
    }
    for (; found != 0; found &= found - 1) {
      const std::size_t place = first + static_cast<std::size_t>(std::countr_zero(found));
      take(place, std::exchange(row[place], 0));
    }
  }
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

// For a state that comes from outside, and may have padded a single chain.
inline void lay_out_theta(const Layout& layout, const Prior& prior, State& state) {
  if (state.theta.is_bare() == is_single_chain(prior)) return;
  const Table<double> given = std::exchange(state.theta, step_table<double>(layout, prior));
  for (std::size_t t = 0; t < given.rows(); ++t) state.theta[t][0] = given[t][0];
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

}  // namespace gpdpfa::detail
