// A scenario's parameters, drawn from their prior.
#pragma once

#include "plain_variates.hpp"
#include "scenarios.hpp"

namespace tests {

inline void draw_transitions(PlainVariates& rng, const Scenario& scenario, gpdpfa::State& state) {
  const std::size_t n_factors = scenario.prior.n_factors;
  state.popularity = std::exchange(state.lambda, {1, n_factors, rng.gamma(scenario.prior.hyper)});
  state.transitions = {n_factors, n_factors};
  for (std::size_t j = 0; j < n_factors; ++j) {
    const std::span row(state.transitions[j], n_factors);
    for (std::size_t k = 0; k < n_factors; ++k)
      row[k] = rng.gamma({state.popularity[0][k] + (j == k ? 1 : 0), 1});
    const double sum = std::reduce(row.begin(), row.end());
    for (double& chance : row) chance /= sum;
  }
}

inline void draw_options(PlainVariates& rng, const Scenario& scenario, gpdpfa::State& state) {
  const gpdpfa::Prior& prior = scenario.prior;
  std::vector<double> shapes;  // By row of the effects
  for (const auto& covariate : scenario.covariates) {
    state.effect_shapes.push_back(std::pow(rng.gamma(prior.spread), -2));
    shapes.insert(shapes.end(), covariate.n_levels, state.effect_shapes.back());
  }
  state.effects = {shapes.size(), prior.n_factors};
  for (std::size_t row = 0; row < shapes.size(); ++row) {
    std::generate_n(state.effects[row], prior.n_factors,
                    [&] { return rng.gamma({shapes[row], shapes[row]}); });
  }
  if (prior.dynamics == gpdpfa::Dynamics::pooled) {
    state.pool_shape = std::pow(rng.gamma(prior.spread), -2);
    state.pool_mean = rng.gamma(prior.hyper);
  }
  for (std::size_t v = 0; scenario.bursts && v < scenario.n_features; ++v) {
    state.log_dispersions.push_back(rng.gamma({1, 3}));
  }
}

inline void draw_slopes(PlainVariates& rng, const Scenario& scenario, gpdpfa::State& state) {
  state.slopes = {scenario.numeric.size(), scenario.prior.n_factors};
  for (std::size_t j = 0; j < state.slopes.rows(); ++j) {
    const double mean = std::normal_distribution<>()(rng.engine());
    const double deviation = rng.gamma(scenario.prior.spread);
    state.slope_means.push_back(mean);
    state.slope_precisions.push_back(std::pow(deviation, -2));
    std::generate_n(state.slopes[j], state.slopes.columns(),
                    [&] { return std::normal_distribution<>(mean, deviation)(rng.engine()); });
  }
}

inline void draw_sequence(PlainVariates& rng, const Scenario& scenario, std::size_t length,
                          gpdpfa::State& state) {
  using gpdpfa::Dynamics;
  const gpdpfa::Prior& prior = scenario.prior;
  double* previous = state.theta0[state.c0.size()];
  state.c0.push_back(rng.gamma(prior.start_rate.value_or(prior.hyper)));
  for (std::size_t k = 0; k < prior.n_factors; ++k) {
    previous[k] = rng.gamma({prior.theta_start, state.c0.back()});
  }
  const double shared = rng.gamma(prior.hyper);
  const gpdpfa::GammaPrior pooled{state.pool_shape, state.pool_shape / state.pool_mean};
  const gpdpfa::GammaPrior own = prior.dynamics == Dynamics::pooled ? pooled : prior.hyper;
  const std::size_t end = state.c_t.size() + length;
  for (std::size_t t = state.c_t.size(); t < end; ++t) {
    state.c_t.push_back(prior.dynamics == Dynamics::shared ? shared : rng.gamma(own));
    const auto rest = std::span(scenario.exposure).subspan(t, end - t);
    const bool forecast = std::ranges::max(rest) == 0;
    for (std::size_t k = 0; k < prior.n_factors; ++k) {
      double inherited = prior.transitions ? 0 : previous[k];
      for (std::size_t j = 0; j < state.transitions.rows(); ++j)
        inherited += previous[j] * state.transitions[j][k];
      if (prior.dynamics == Dynamics::independent) {
        state.theta[t][k] = rng.gamma({prior.theta_start, state.c_t[t]});
      } else {
        state.theta[t][k] = forecast ? rng.gamma({inherited, 1})
                                     : rng.gamma({inherited + prior.innovation, state.c_t[t]});
      }
    }
    previous = state.theta[t];
  }
}

// With no counts yet, so the loadings too have their prior.
inline gpdpfa::State draw_from_prior(PlainVariates& rng, const Scenario& scenario) {
  const gpdpfa::Prior& prior = scenario.prior;
  const std::size_t n_factors = prior.n_factors;
  gpdpfa::State state;
  state.lambda = {1, n_factors};
  state.theta0 = {scenario.lengths.size(), n_factors};
  state.theta = {scenario.exposure.size(), n_factors};
  if (!prior.lambda_prior && !prior.fixed_lambda) {
    state.gamma0 = rng.gamma(prior.hyper);
    state.c = rng.gamma(prior.hyper);
  }
  const gpdpfa::GammaPrior process{state.gamma0 / static_cast<double>(n_factors), state.c};
  for (std::size_t k = 0; k < n_factors; ++k) {
    state.lambda[0][k] =
        prior.fixed_lambda.value_or(rng.gamma(prior.lambda_prior.value_or(process)));
  }
  if (prior.transitions) draw_transitions(rng, scenario, state);
  if (prior.learn_eta) {
    const auto sizes = block_sizes(scenario);
    const double least = detail::initial_eta(std::reduce(sizes.begin(), sizes.end()), prior);
    if (prior.eta_per_factor) {
      state.factor_eta = {1, n_factors};
      std::generate_n(state.factor_eta[0], n_factors,
                      [&] { return least + rng.gamma({1, 1 / prior.eta}); });
    } else {
      state.eta = (scenario.binary ? least : 0) + rng.gamma({1, 1 / prior.eta});
    }
  }
  draw_options(rng, scenario, state);
  draw_slopes(rng, scenario, state);
  for (const std::size_t length : scenario.lengths) draw_sequence(rng, scenario, length, state);
  return state;
}

}  // namespace tests
