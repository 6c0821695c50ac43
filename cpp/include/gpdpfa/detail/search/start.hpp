// The start of a chain. Factors that start alike take a hundred sweeps to draw apart, so each gets
// a stretch of time, whose counts it mostly takes in the first sweep.
#pragma once

#include <cmath>
#include <numeric>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/random/stream.hpp"

namespace gpdpfa::detail {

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

// Each step keeps its total. Across sequences or seasons factors recur, and time is no guide.
inline void spread_over_time(Key key, const Layout& layout, Table<double>& theta) {
  if (theta.columns() == 1 || layout.sequences().size() > 1 || layout.has_effects()) return;
  const std::vector<double>& exposure = layout.data().exposure;
  const auto n_factors = static_cast<double>(theta.columns());
  const auto n_observed =
      static_cast<double>(std::ranges::count_if(exposure, [](double x) { return x > 0; }));
  const double width = std::max(n_observed / n_factors, 1.0) / 2;
  constexpr double reach = 5;            // In widths; beyond it a bump is below 1e-10.
  const double floor = 0.5 / n_factors;  // Leaves every factor some counts at all times.
  Stream rng(key);
  std::vector<double> centres(theta.columns());
  for (std::size_t k = 0; k < centres.size(); ++k) {
    centres[k] = (static_cast<double>(k) + rng.uniform()) * n_observed / n_factors;
  }
  std::vector<double> bumps(centres.size());
  double now = 0.5;
  for (std::size_t t = 0; t < layout.n_steps(); now += exposure[t++] > 0 ? 1 : 0) {
    std::ranges::transform(centres, bumps.begin(), [&](double centre) {
      const double distance = std::abs(now - centre) / width;
      return floor + (distance < reach ? std::exp(-distance * distance) : 0);
    });
    const double scale = n_factors / std::accumulate(bumps.begin(), bumps.end(), 0.0);
    for (std::size_t k = 0; k < bumps.size(); ++k) theta[t][k] *= scale * bumps[k];
  }
}

// Lambda sets how rough a factor is, and hardly moves in a short run. On thin features a smooth
// start blurs what occurs together, so this moves weight from theta to lambda. No rate changes.
inline void roughen(State& state) {
  constexpr double rough = 300;  // Recall of hidden ones rises up to here, and no further.
  const double scale = std::max(rough / state.lambda[0][0], 1.0);
  for (double& lambda : state.lambda.cells()) lambda *= scale;
  for (double& theta : state.theta0.cells()) theta /= scale;
  for (double& theta : state.theta.cells()) theta /= scale;
}

}  // namespace gpdpfa::detail
