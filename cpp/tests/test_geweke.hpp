// Geweke's (2004) joint-distribution test. A draw from the prior, put through rounds of fresh
// data and a sweep, must still be a draw from the prior. The replicates are independent, so the
// standard errors need no estimate of autocorrelation.
#pragma once

#include <array>

#include "generative_model.hpp"

namespace tests {

// Bounded, because most of the model's variables have heavy tails. Products of pairs follow.
inline std::vector<double> statistics(const GenerativeModel& model, const gpdpfa::State& state) {
  const std::size_t last = state.theta.rows() - 1;
  const std::size_t k = state.theta.columns() - 1;
  const auto counts = model.counts_of(state);
  std::vector<double> values{state.gamma0,
                             state.c,
                             state.lambda[0][0],
                             detail::row_sum(state.lambda, 0),
                             state.theta0[0][0],
                             state.theta0[state.c0.size() - 1][k],
                             state.theta[0][0],
                             state.theta[1][0],
                             state.theta[last][0],
                             state.theta[last][k],
                             state.c0.back(),
                             state.c_t[0],
                             state.c_t[1],
                             state.c_t[last],
                             counts[0][0],
                             counts[0][k],
                             counts[counts.rows() > 1 ? 1 : 0][0]};
  const auto add = [&](std::initializer_list<double> more) { values.insert(values.end(), more); };
  if (const std::size_t rows = state.effects.rows(); rows > 0) {
    add({state.effects[0][0], state.effects[1][0], state.effects[rows - 1][k],
         state.effect_shapes[0] / 3, state.effect_shapes.back() / 3});
    add({(detail::row_sum(state.effects, 0) + detail::row_sum(state.effects, 1)) / 4});
  }
  if (const std::size_t rows = state.slopes.rows(); rows > 0) {
    add({std::exp(state.slopes[0][0]), std::exp(state.slopes[rows - 1][k]),
         std::exp(state.slope_means[0]), state.slope_precisions.back() / 8,
         3 * std::abs(state.slopes[0][0] - state.slope_means[0])});
  }
  if (state.pool_mean != 1) add({state.pool_shape / 3, state.pool_mean});
  if (!state.log_dispersions.empty())
    add({3 * state.log_dispersions[0], 3 * state.log_dispersions.back()});
  if (state.transitions.rows() > 0) {
    add({state.transitions[0][0], state.transitions[0][k], state.transitions[k][0],
         state.popularity[0][0], state.popularity[0][k]});
  }
  add({counts[counts.rows() - 1][0]});
  if (state.eta) add({3 * *state.eta});
  if (const auto& etas = state.factor_eta; etas.rows() > 0) {
    add({3 * etas[0][0], 3 * etas[0][k], 5 * concentration(counts, 0), total(counts, k) / 10});
  }
  if (state.feature_counts.size() > 1) {
    const auto& cells = counts.cells();
    add({5 * concentration(counts), std::reduce(cells.begin(), cells.end()) / 50,
         static_cast<double>(std::ranges::count_if(cells, [](double n) { return n > 0; })) / 20});
  }
  for (double& value : values) value = value / (1 + value) - 0.5;
  const std::size_t singles = values.size();
  for (std::size_t i = 0; i < singles; ++i) {
    for (std::size_t j = i; j < singles; ++j) values.push_back(values[i] * values[j]);
  }
  return values;
}

inline void check_unmoved(const std::vector<Moments>& changes) {
  for (std::size_t i = 0; i < changes.size(); ++i) {
    check(std::abs(changes[i].z()) < z_limit, "statistic " + std::to_string(i) + " is " +
                                                  std::to_string(changes[i].z()) +
                                                  " standard errors from the prior");
  }
}

template <class Sampler>
void sweep_keeps_the_prior(const Scenario& scenario) {
  constexpr int rounds = 6;
  // A slip in the effects' prior, the modes' loadings or the factors' masses moves the statistics
  // only a little.
  const bool is_subtle = scenario.name == "season" || scenario.name == "thin" ||
                         scenario.name == "thin+etas" || scenario.name.ends_with("sharp");
  const int care = is_subtle ? 8 : 1;
  const int replicates =
      care * (scenario.n_features > 10 || scenario.lengths.size() > 10 ? 1'000 : 5'000) /
      effort_divisor;
  GenerativeModel model(scenario);
  std::vector<Moments> changes;
  std::uint64_t sweeps = 1000;
  int collapsed = 0;
  for (int replicate = 0; replicate < replicates; ++replicate) {
    gpdpfa::State state = model.draw_parameters();
    std::vector<double> before;
    for (int round = 0; round < rounds; ++round) {
      const Observations seen = model.observe(state);
      if (round == 0) before = statistics(model, state);
      Sampler sampler(data_of(scenario, seen), scenario.prior, {.seed = seed(0), .threads = 1});
      state.sweeps = sweeps += 4;  // Every other sweep then includes the rescaling move.
      sampler.set_state(state);
      sampler.sweep();
      collapsed += sampler.is_collapsed() ? 1 : 0;
      state = sampler.state();
    }
    const auto after = statistics(model, state);
    changes.resize(after.size());
    for (std::size_t i = 0; i < after.size(); ++i) changes[i].add(after[i] - before[i]);
  }
  // Now and then the prior gives counts so large that they suit the other route.
  check(scenario.is_thin == (collapsed > 0.8 * rounds * replicates), "the wrong route was taken");
  check_unmoved(changes);
}

// A sweep draws theta and c_t anew straight after the slopes have traded with them, which hides
// most of an error in those trades. So they are also tried alone, with every step's link watched.
inline void slopes_keep_the_prior(const Scenario& scenario) {
  constexpr int rounds = 20;
  const std::vector<std::int64_t> starts(scenario.n_features + 1);
  const detail::Layout layout({.n_steps = scenario.exposure.size(),
                               .n_features = scenario.n_features,
                               .column_starts = starts,
                               .exposure = scenario.exposure,
                               .lengths = scenario.lengths,
                               .numeric = scenario.numeric},
                              1);
  GenerativeModel model(scenario);
  const auto watched = [&](const gpdpfa::State& state) {
    std::vector<double> values = statistics(model, state);
    double misfit = 0;
    for (std::size_t t = 1; t < state.theta.rows(); ++t) {
      misfit += std::abs(std::tanh(state.c_t[t] * state.theta[t][0] - state.theta[t - 1][0]));
    }
    values.push_back(misfit);
    return values;
  };
  std::vector<Moments> changes;
  for (std::uint64_t replicate = 0; replicate < 20'000 / effort_divisor; ++replicate) {
    gpdpfa::State state = model.draw_parameters();
    const auto before = watched(state);
    for (std::uint64_t round = 0; round < rounds; ++round) {
      detail::draw_slopes(gpdpfa::Key{seed(replicate)} / round, layout, scenario.prior,
                          model.observe_steps(state), 1, 1, state);
    }
    const auto after = watched(state);
    changes.resize(after.size());
    for (std::size_t i = 0; i < after.size(); ++i) changes[i].add(after[i] - before[i]);
  }
  check_unmoved(changes);
}

inline constexpr std::array scenario_names{
    "counts",
    "binary",
    "double",
    "shared",
    "static",
    "innovation",
    "exposure",
    "large",
    "gap",
    "trailing",
    "lengths",
    "cells",
    "wide",
    "many",
    "slabs",
    "slabs+crowd",
    "gpar+long",
    "fading",
    "gpar",
    "gpar+pinned",
    "gpar+binary+gap",
    "binary+cells+exposure",
    "binary+static+lengths+gap",
    "shared+innovation+lengths+trailing",
    "innovation+exposure+gap+cells+lengths",
    "partial+exposure",
    "partial+binary",
    "season",
    "covariate+lengths",
    "season+large",
    "season+fading",
    "season+static+binary",
    "season+gpar+innovation",
    "bursts",
    "bursts+large",
    "bursts+gpar+cells",
    "pooled",
    "pooled+lengths+trailing+innovation",
    "season+covariate+bursts+pooled+partial+innovation+lengths+gap",
    "transitions",
    "transitions+large",
    "transitions+binary+lengths+three",
    "transitions+many",
    "transitions+bursts+pooled+innovation+trailing",
    "tensor",
    "tensor+sharp",
    "triples+sharp",
    "triples+binary+exposure",
    "tensor+season+cells",
    "tensor+transitions+lengths",
    "tensor+bursts",
    "triples+bursts+season+cells",
    "undirected",
    "undirected+sharp",
    "undirected+binary+cells",
    "undirected+bursts+season",
    "undirected+transitions",
    "numeric",
    "numeric+large",
    "numeric+fading",
    "numeric+shared+binary",
    "numeric+static+trailing",
    "numeric+gpar+innovation",
    "numeric+many+pooled",
    "numerics+season+bursts+pooled+innovation+lengths+gap",
    "eta",
    "eta+undirected",
    "eta+binary",
    "eta+tensor",
    "etas",
    "etas+binary+many",
    "etas+tensor",
    "thin",
    "thin+binary",
    "thin+double",
    "thin+many",
    "thin+bursts",
    "thin+eta",
    "thin+binary+eta+cells",
    "thin+etas",
    "thin+binary+etas+many",
    "thin+bursts+etas+cells",
    "thin+cells+exposure+gap",
    "thin+bursts+cells+season",
    "thin+binary+static+lengths",
    "thin+binary+numeric",
    "thin+season+covariate+pooled+innovation+lengths+trailing"};

inline Suite geweke_suite() {
  Suite suite;
  for (const std::string name : scenario_names) {
    suite.push_back({"geweke/" + name, [scenario = scenario_named(name)] {
                       with_sampler_type(scenario, [&]<class Sampler>(std::type_identity<Sampler>) {
                         sweep_keeps_the_prior<Sampler>(scenario);
                       });
                     }});
  }
  for (const std::string name : {"numeric", "numerics+pooled+innovation+lengths", "numeric+shared",
                                 "numeric+static+trailing"}) {
    suite.push_back({"geweke/alone+" + name,
                     [scenario = scenario_named(name)] { slopes_keep_the_prior(scenario); }});
  }
  return suite;
}

}  // namespace tests
