// Small models, each named for its options.
#pragma once

#include <set>

#include "gpdpfa/sampler.hpp"
#include "harness.hpp"

namespace tests {

struct Scenario {
  std::string name;
  // Priors with light tails keep the simulated counts within reach.
  gpdpfa::Prior prior{
      .n_factors = 2, .eta = 0.5, .theta_start = 1.5, .hyper = {6, 5}, .spread = {12, 32}};
  bool binary = false;
  bool bursts = false;
  bool in_double = false;
  bool is_thin = false;  // The sampler must then take the collapsed route.
  std::size_t n_features = 2;
  std::vector<double> exposure{1, 1, 1};
  std::vector<std::size_t> lengths{3};
  std::set<std::pair<std::size_t, std::size_t>> missing{};  // Step and feature
  std::set<std::pair<std::size_t, std::size_t>> partly_seen{};
  std::vector<gpdpfa::Categories> covariates{};
  std::vector<gpdpfa::Categories> modes{};  // With every combination among the features
  bool undirected = false;
  std::vector<std::vector<double>> numeric{};
  std::vector<std::int32_t> row_steps{};  // With many rows in a step
};

struct Observations {
  std::vector<std::int64_t> starts{0};
  std::vector<std::int32_t> steps;
  std::vector<std::int64_t> counts;
  std::vector<float> coverage{};

  void add(std::size_t step, std::int64_t count, float part) {
    if (count == 0) return;
    steps.push_back(static_cast<std::int32_t>(step));
    counts.push_back(count);
    coverage.push_back(part);
  }
};

// The rows of each block of a state's counts.
inline std::vector<std::size_t> block_sizes(const Scenario& scenario) {
  const detail::Runs blocks = detail::feature_blocks(scenario.n_features);
  std::vector<std::size_t> sizes;
  sizes.reserve(scenario.modes.size() + blocks.count());
  for (const auto& mode : scenario.modes) sizes.push_back(mode.n_levels);
  if (scenario.undirected) sizes.pop_back();
  for (std::size_t i = 0; scenario.modes.empty() && i < blocks.count(); ++i) {
    sizes.push_back(blocks.length(i));
  }
  return sizes;
}

inline void add_options(Scenario& scenario, auto has) {
  scenario.bursts = has("bursts");
  scenario.prior.transitions = has("transitions");
  if (has("three")) scenario.prior.n_factors = 3;
  if (has("pooled")) scenario.prior.dynamics = gpdpfa::Dynamics::pooled;
  if (has("partial")) scenario.partly_seen = {{0, 1}, {2, 0}};
  if (has("season")) scenario.covariates.push_back(gpdpfa::season(2, scenario.exposure.size()));
  if (has("covariate")) {  // Two neighbours share a level, and one level never occurs.
    scenario.covariates.push_back({3, {1, 1, 0, 0, 1}});
    scenario.covariates.back().of.resize(scenario.exposure.size());
  }
  if (has("tensor")) {
    scenario.n_features = 6;
    scenario.modes = {{2, {0, 0, 0, 1, 1, 1}}, {3, {0, 1, 2, 0, 1, 2}}};
  }
  if (has("numeric")) scenario.numeric.push_back({1.2, -0.9, 0.4, -1.1, 0.7});
  if (has("numerics")) scenario.numeric.push_back({0, 0.5, -1, 1, 1});
  for (auto& values : scenario.numeric) values.resize(scenario.exposure.size());
  if (has("undirected")) {
    scenario.n_features = 6;
    scenario.modes = {{3, {0, 0, 0, 1, 2, 2}}, {3, {0, 1, 2, 1, 1, 2}}};
    scenario.undirected = true;
  }
  if (has("sharp")) {  // The loadings then decide which factor takes a count.
    scenario.prior.n_factors = 6;
    scenario.prior.eta = 0.05;
    scenario.exposure = {3, 3, 3};
  }
  scenario.prior.learn_eta = has("eta");
  scenario.prior.eta_per_factor = has("etas");
  if (has("thin")) {
    scenario.is_thin = true;
    scenario.n_features = 256;
    scenario.prior.n_factors = std::max<std::size_t>(scenario.prior.n_factors, 3);
    scenario.prior.eta = has("eta") ? 0.3 : 0.016;
    for (double& exposure : scenario.exposure) exposure *= 8;
    for (std::size_t v = 2; has("cells") && v < scenario.n_features; v += 2) {
      scenario.missing.emplace(v % 4, v);
    }
  }
  if (has("triples")) {
    scenario.n_features = 8;
    scenario.modes = {{2, {0, 0, 0, 0, 1, 1, 1, 1}},
                      {2, {0, 0, 1, 1, 0, 0, 1, 1}},
                      {2, {0, 1, 0, 1, 0, 1, 0, 1}}};
  }
}

inline void add_rows(Scenario& scenario, auto has) {
  scenario.n_features = 4;
  scenario.prior.n_factors = std::max<std::size_t>(scenario.prior.n_factors, 3);
  scenario.prior.row_size = {has("heavy") ? 900.0 : 24.0, 8};
  const std::size_t each = has("throng") ? 12 : 2;  // A throng fills more than a vector.
  for (std::size_t t = 0; t < scenario.exposure.size(); ++t) {
    scenario.exposure[t] = std::min(scenario.exposure[t], 1.0);
    if (scenario.exposure[t] == 0) continue;
    scenario.row_steps.insert(scenario.row_steps.begin(), each + t % 2,
                              static_cast<std::int32_t>(t));
  }
}

// A scenario's name lists its options.
inline Scenario scenario_named(const std::string& name) {
  Scenario scenario{name};
  gpdpfa::Prior& prior = scenario.prior;
  const auto has = [&](const char* option) { return name.find(option) != std::string::npos; };
  scenario.binary = has("binary");
  scenario.in_double = has("double");
  if (has("shared") || has("gpar")) prior.dynamics = gpdpfa::Dynamics::shared;
  if (has("static")) prior.dynamics = gpdpfa::Dynamics::independent;
  if (has("innovation")) prior.innovation = 0.7;
  if (has("exposure")) scenario.exposure = {0.3, 4, 1.5};
  if (has("large")) scenario.exposure = {3000, 1, 3000};
  if (has("gap")) scenario.exposure[1] = 0;
  if (has("trailing")) scenario.exposure[2] = 0;
  if (has("lengths")) {
    scenario.exposure.insert(scenario.exposure.end(), {2, 1});
    scenario.lengths = {3, 2};
  }
  if (has("long")) {  // A single chain then fills vectors with steps.
    scenario.exposure.assign(12, 1);
    scenario.lengths = {12};
  }
  if (has("crowd")) {  // From 32 sequences on, all factors share a slab.
    scenario.exposure.assign(64, 1);
    scenario.lengths.assign(32, 2);
  }
  if (has("cells")) scenario.missing = {{0, 0}, {2, 1}};
  if (has("wide")) {
    scenario.n_features = 130;
    scenario.exposure = {20, 20, 20};
    prior.eta = 0.1;
  }
  if (has("many")) prior.n_factors = 19;
  if (has("slabs")) prior.n_factors = 37;
  if (has("fading")) prior.theta_start = prior.eta = 0.05;
  if (has("gpar")) {
    prior.n_factors = scenario.n_features = 1;
    prior.lambda_prior = {3, 2};
    prior.start_rate = {4, 2};
  }
  if (has("pinned")) prior.fixed_lambda = 1;
  add_options(scenario, has);
  if (has("rows")) add_rows(scenario, has);
  return scenario;
}

// Calls `run` with the `std::type_identity` of the scenario's sampler.
inline void with_sampler_type(const Scenario& scenario, auto run) {
  using gpdpfa::Sampler;
  if (scenario.binary) return run(std::type_identity<Sampler<gpdpfa::Bernoulli>>{});
  if (scenario.bursts) return run(std::type_identity<Sampler<gpdpfa::NegativeBinomial>>{});
  if (scenario.in_double) return run(std::type_identity<Sampler<gpdpfa::Poisson, double>>{});
  run(std::type_identity<Sampler<gpdpfa::Poisson>>{});
}

// It views `seen`.
inline gpdpfa::Data data_of(const Scenario& scenario, const Observations& seen) {
  return {.n_steps = scenario.exposure.size(),
          .n_features = scenario.n_features,
          .column_starts = seen.starts,
          .steps = seen.steps,
          .counts = seen.counts,
          .exposure = scenario.exposure,
          .lengths = scenario.lengths,
          .coverage = seen.coverage,
          .covariates = scenario.covariates,
          .modes = scenario.modes,
          .undirected = scenario.undirected,
          .numeric = scenario.numeric};
}

inline double total(const auto& counts, std::size_t k) {
  double sum = 0;
  for (std::size_t row = 0; row < counts.rows(); ++row) sum += counts[row][k];
  return sum;
}

// The chance that two of a factor's counts share a row. It tells eta.
inline double concentration(const auto& counts, std::size_t k) {
  const double n = total(counts, k);
  double pairs = 0;
  for (std::size_t row = 0; row < counts.rows(); ++row) {
    pairs += counts[row][k] * (counts[row][k] - 1);
  }
  return n > 1 ? pairs / (n * (n - 1)) : 0;
}

// The mean over the factors.
inline double concentration(const auto& counts) {
  double sum = 0;
  for (std::size_t k = 0; k < counts.columns(); ++k) sum += concentration(counts, k);
  return sum / static_cast<double>(counts.columns());
}

}  // namespace tests
