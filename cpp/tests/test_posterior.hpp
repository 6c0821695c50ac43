// Whole chains, from the sampler's own start, against the exact posterior of six cells. Geweke's
// test starts from the prior, so it would pass a sampler that never moves; this does not.
#pragma once

#include "exact_posterior.hpp"
#include "prior_draws.hpp"

namespace tests {

// Features 0, 1 and 2 follow each other in time.
inline constexpr std::array<Cell, 6> six_cells{
    {{0, 0, 2}, {1, 0, 1}, {1, 1, 1}, {2, 1, 1}, {0, 2, 1}, {2, 2, 2}}};
// Two of a tensor's combinations that share no level, and two that join them.
inline constexpr std::array<Cell, 6> six_combinations{
    {{0, 0, 2}, {1, 0, 1}, {1, 1, 1}, {1, 4, 1}, {2, 4, 2}, {2, 5, 1}}};

// The mean of value(j, k), over a count of row `a` in factor j and one of row `b` in factor k.
inline double over_pairs(const ExactPosterior::Counts& counts, std::size_t a, std::size_t b,
                         auto value) {
  double sum = 0;
  for (std::size_t j = 0; j < counts.columns(); ++j) {
    for (std::size_t k = 0; k < counts.columns(); ++k)
      sum += counts[a][j] * counts[b][k] * value(j, k);
  }
  return sum / (detail::row_sum(counts, a) * detail::row_sum(counts, b));
}

// They are bounded, and do not depend on the order of the factors.
inline std::vector<double> posterior_statistics(const gpdpfa::State& state,
                                                const ExactPosterior::Counts& counts) {
  const auto is_same = [](std::size_t j, std::size_t k) { return j == k ? 1 : 0; };
  const auto rate = [&](std::size_t t) {
    return std::inner_product(state.theta[t], state.theta[t] + counts.columns(), state.lambda[0],
                              0.0);
  };
  const auto& cells = counts.cells();
  std::vector<double> values{
      state.gamma0,
      state.c,
      state.c_t[1],
      detail::row_sum(state.lambda, 0),
      rate(0),
      rate(2),
      std::reduce(cells.begin(), cells.end()) / 8,
      static_cast<double>(std::ranges::count_if(cells, [](double n) { return n > 0; })) / 4,
      over_pairs(counts, 0, 0, is_same),
      over_pairs(counts, 0, 1, is_same),
      over_pairs(counts, 1, 2, is_same)};
  if (state.eta) values.push_back(10 * *state.eta);
  if (state.factor_eta.rows() > 0) {
    values.push_back(
        over_pairs(counts, 0, 0, [&](auto j, auto) { return 10 * state.factor_eta[0][j]; }));
  }
  if (state.transitions.rows() > 0) {
    const auto leads_to = [&](std::size_t j, std::size_t k) { return state.transitions[j][k]; };
    values.push_back(over_pairs(counts, 0, 1, leads_to));
    values.push_back(over_pairs(counts, 1, 0, leads_to));
    values.push_back(over_pairs(counts, 0, 0, leads_to));
  }
  for (double& value : values) value /= 1 + value;
  return values;
}

template <class Sampler>
void chains_reach_the_posterior(const Scenario& scenario) {
  const auto& cells = scenario.modes.empty() ? six_cells : six_combinations;
  PlainVariates rng(seed(2015));
  ExactPosterior exact(scenario, cells);
  const int n_draws = scenario.prior.eta_per_factor ? 600'000 : 200'000;  // Fewer of them count.
  for (int i = 0; i < n_draws / effort_divisor; ++i) {
    exact.add(draw_from_prior(rng, scenario), posterior_statistics);
  }
  const Observations seen = observations_of(cells, scenario);
  const int n_burnin = 300;
  exact.check_against(means_by_chain(n_burnin, 500 / effort_divisor, [&](std::uint64_t chain) {
    Sampler sampler(data_of(scenario, seen), scenario.prior,
                    {.seed = seed(0), .chain = chain, .threads = 1});
    check(sampler.is_collapsed() == scenario.is_thin, "the wrong route was taken");
    return [sampler = std::move(sampler)]() mutable {
      sampler.sweep();
      return posterior_statistics(sampler.draw(), first_counts(sampler.draw()));
    };
  }));
}

inline Suite posterior_suite() {
  Suite suite;
  for (const std::string name :
       {"eta", "transitions", "tensor", "thin", "thin+binary", "thin+eta", "thin+etas"}) {
    Scenario scenario = scenario_named(name);
    scenario.n_features = std::max<std::size_t>(scenario.n_features, 3);
    scenario.exposure = {2, 2, 2};
    if (!scenario.is_thin) scenario.prior.eta = 0.2;
    suite.push_back({"posterior/" + name, [scenario] {
                       with_sampler_type(scenario, [&]<class Sampler>(std::type_identity<Sampler>) {
                         chains_reach_the_posterior<Sampler>(scenario);
                       });
                     }});
  }
  return suite;
}

}  // namespace tests
