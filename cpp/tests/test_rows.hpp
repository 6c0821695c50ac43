// Many rows in a step: Geweke's test, the exact posterior, and the bits of a run.
#pragma once

#include <memory>

#include "generative_rows.hpp"
#include "test_geweke.hpp"
#include "test_posterior.hpp"
#include "test_sampler.hpp"

namespace tests {

// Those of the chains, and how much the counts of a row keep to one factor, and to one that has its
// features.
inline std::vector<double> row_statistics(const GenerativeModel& model, const SeenRows& seen,
                                          const gpdpfa::RowState& state) {
  std::vector<double> values = statistics(model, state.rows);
  const gpdpfa::Table<double> by_feature = model.counts_of(state.rows);
  double concentrations = 0;
  double fits = 0;
  const gpdpfa::Cluster* next = state.clusters.data();
  for (std::size_t d = 0; d < seen.steps.size(); ++d) {
    const auto cells = seen.view().counts_of(d);
    const std::int64_t sum = std::reduce(cells.begin(), cells.end());
    gpdpfa::Table<double> counts(state.rows.lambda.columns(), 1);
    for (auto slots = detail::is_heavy(sum, std::ssize(cells)) ? 1 : sum; slots > 0; ++next) {
      counts[detail::factor_of(*next)][0] += detail::size_of(*next);
      slots -= detail::is_last(*next) ? 1 : 0;
    }
    concentrations += concentration(counts, 0);
    for (std::size_t k = 0; k < counts.rows(); ++k) {
      for (std::size_t i = 0; counts[k][0] > 0 && i < cells.size(); ++i) {
        const double loading = by_feature[seen.view().features_of(d)[i]][k] / total(by_feature, k);
        fits += counts[k][0] / total(counts, 0) * loading * static_cast<double>(cells[i]) /
                static_cast<double>(sum);
      }
    }
  }
  values.insert(values.end(), {concentrations, fits, concentration(by_feature)});
  return values;
}

template <class Sampler>
void a_sweep_of_rows_keeps_the_prior(const Scenario& scenario) {
  constexpr int rounds = 6;
  const bool is_large = scenario.prior.n_factors > 10 || scenario.row_steps.size() > 10;
  const int replicates = (is_large ? 2'000 : 10'000) / effort_divisor;
  GenerativeRows model(scenario);
  std::vector<Moments> changes;
  std::uint64_t sweeps = 1000;
  for (int replicate = 0; replicate < replicates; ++replicate) {
    const gpdpfa::State drawn = model.steps().draw_parameters();
    gpdpfa::RowState state{drawn, drawn};
    std::vector<double> before;
    SeenRows seen;
    for (int round = 0; round < rounds; ++round) {
      seen = model.observe(state);
      if (round == 0) before = row_statistics(model.steps(), seen, state);
      Sampler sampler(steps_of(scenario), seen.view(), scenario.prior,
                      {.seed = seed(0), .threads = 1});
      state.rows.sweeps = sweeps += 2;  // Every other sweep then includes the rescaling move.
      state.sums = state.rows;
      sampler.set_state(state);
      sampler.sweep();
      state = sampler.state();
    }
    const auto after = row_statistics(model.steps(), seen, state);
    changes.resize(after.size());
    for (std::size_t i = 0; i < after.size(); ++i) changes[i].add(after[i] - before[i]);
  }
  check_unmoved(changes);
}

template <class Sampler>
void chains_of_rows_reach_the_posterior(const Scenario& scenario) {
  // A cell's first field is its row here. Features 0 and 1 go together, and 2 is apart.
  constexpr std::array<Cell, 6> cells{
      {{0, 0, 2}, {0, 1, 1}, {1, 2, 2}, {2, 0, 1}, {2, 1, 1}, {3, 2, 1}}};
  PlainVariates rng(seed(2015));
  ExactPosterior exact(scenario, cells);
  for (int i = 0; i < 400'000 / effort_divisor; ++i) {
    exact.add(draw_from_prior(rng, scenario), posterior_statistics);
  }
  SeenRows seen;
  for (std::size_t d = 0; d < scenario.row_steps.size(); ++d) {
    for (const auto [row, feature, count] : cells) {
      if (row == d) seen.add(feature, scenario.binary ? 1 : count);
    }
    seen.end_row(scenario.row_steps[d]);
  }
  exact.check_against(means_by_chain(100, 400 / effort_divisor, [&](std::uint64_t chain) {
    const gpdpfa::Options options{.seed = seed(0), .chain = chain, .threads = 1, .n_burnin = 50};
    return [sampler = std::make_shared<Sampler>(steps_of(scenario), seen.view(), scenario.prior,
                                                options)] {
      sampler->sweep();
      return posterior_statistics(sampler->draw(), first_counts(sampler->draw()));
    };
  }));
}

// Among so many factors that their sums are kept by strips, and with loadings that lie well below
// their bounds.
inline void a_count_takes_each_factor_by_its_odds(std::size_t n_factors) {
  using Odds = detail::RowOdds<float>;
  gpdpfa::Table<float> urns(Odds::width + Odds::slack, n_factors);
  gpdpfa::Table<float> phi(Odds::width + Odds::slack, n_factors);
  std::vector<detail::simd::Coarse> bounds(phi.cells().size());
  std::array<std::uint32_t, Odds::width> offsets{};
  for (std::size_t lane = 0; lane < Odds::width; ++lane) {
    offsets[lane] = static_cast<std::uint32_t>((Odds::width - 1 - lane) * phi.stride());
    for (std::size_t k = 0; k < n_factors; ++k) {
      const auto hash = detail::scramble(lane * n_factors + k);
      urns[lane][k] = k > 0 && hash % 5 == 0 ? 0 : static_cast<float>(1 + hash % 7);
      phi[lane][k] = k % 2 == 0 ? 1 : 1.0001F;
    }
  }
  for (std::size_t i = 0; i < bounds.size(); i += Odds::width) {
    detail::simd::store_bounds(&bounds[i], detail::simd::load(phi[0] + i));
  }
  Odds odds;
  odds.weigh(urns, bounds.data(), offsets.data(), Odds::width);
  const detail::BoundedLoadings<float> loadings{phi[0], bounds.data()};
  gpdpfa::Stream rng(gpdpfa::Key{seed(3)});
  gpdpfa::Table<double> taken(Odds::width, n_factors);
  const int repeats = 16'000'000 / static_cast<int>(Odds::width) / effort_divisor;
  for (int i = 0; i < repeats; ++i) {
    const auto picks = odds.draw_one_each(rng, loadings, Odds::Indices{} - 1);
    for (std::size_t lane = 0; lane < Odds::width; ++lane) ++taken[lane][picks[lane]];
  }
  double surplus = 0;  // Of the odd factors, whose bounds are 0.8% too high
  for (std::size_t lane = 0; lane < Odds::width; ++lane) {
    const double total = std::inner_product(urns[lane], urns[lane] + n_factors, phi[0], 0.0);
    for (std::size_t k = 0; k < n_factors; ++k) {
      const double expected = static_cast<double>(repeats) * urns[lane][k] * phi[0][k] / total;
      check(std::abs(taken[lane][k] - expected) <= (z_limit + 1) * std::sqrt(expected),
            "a factor's draws");
      surplus += k % 2 == 1 ? taken[lane][k] - expected : 0;
    }
  }
  check(std::abs(surplus) < z_limit * std::sqrt(repeats * Odds::width / 4), "the bounds show");
}

// Of five themes, with a few heavy rows if `largest` allows.
inline SeenRows themed_rows(std::size_t n_rows, std::int64_t largest) {
  SeenRows seen;
  for (std::size_t d = 0; d < n_rows; ++d) {
    for (std::size_t v = d % 5 * 60; v < d % 5 * 60 + 60; ++v) {
      const auto hash = static_cast<std::int64_t>(detail::scramble(d * 300 + v) % 6);
      if (hash < 2 + static_cast<std::int64_t>(d % 3))
        seen.add(v, std::min(largest, d % 999 == 0 ? 90 : hash + 1));
    }
    seen.end_row(static_cast<std::int32_t>(d * 7 % 29));  // The last step has none.
  }
  return seen;
}

// Through a whole burn-in that begins with a sample and merges, with one of the runs broken off and
// resumed at every sweep.
template <class Likelihood>
void threads_and_breaks_change_no_bit_of_rows() {
  const SeenRows seen = themed_rows(14'000, Likelihood::largest_count);
  const gpdpfa::Data steps{.n_steps = 30, .n_features = 300, .covariates = {gpdpfa::season(7, 30)}};
  const gpdpfa::Prior prior{.n_factors = 12, .learn_eta = true};
  check(detail::most_halvings(std::ssize(seen.counts), seen.steps.size(), 300, 12,
                              Likelihood::is_binary) > 0,
        "no sample");
  gpdpfa::RowSampler<Likelihood> unbroken(steps, seen.view(), prior,
                                          {.threads = 1, .n_burnin = 20});
  gpdpfa::RowState state = unbroken.state();
  for (std::size_t i = 0; i < 22; ++i) {
    unbroken.sweep(true);
    gpdpfa::RowSampler<Likelihood> resumed(steps, seen.view(), prior,
                                           {.threads = 2 + i % 2, .n_burnin = 20});
    resumed.set_state(state);
    resumed.sweep(i % 3 == 0);
    state = resumed.state();
    check(i % 3 > 0 || resumed.log_likelihood() == unbroken.log_likelihood(), "the scores differ");
  }
  check(state == unbroken.state(), "states differ");
  const auto& totals = unbroken.factor_totals();
  check(std::reduce(totals.begin(), totals.end()) ==
            std::reduce(seen.counts.begin(), seen.counts.end()),
        "counts were lost");
}

inline void the_burn_in_of_rows_ends_before_the_draws() {
  for (const std::uint64_t length : {0, 1, 7, 100, 1000}) {
    const detail::RowPlan plan(length, 3);
    for (std::uint64_t sweep = length; sweep < length + 50; ++sweep) {
      check(!plan.warms_up(sweep) && !plan.merges(sweep) && plan.halvings(sweep) == 0 &&
                !plan.anneals(sweep),
            "a draw is not of the model");
    }
  }
}

inline void bad_rows_are_refused() {
  const auto build = [](const SeenRows& seen, const std::vector<gpdpfa::Cluster>& clusters = {}) {
    gpdpfa::RowSampler<> sampler({.n_steps = 2, .n_features = 2, .exposure = {1, 0}}, seen.view(),
                                 {.n_factors = 2});
    gpdpfa::RowState state = sampler.state();
    state.clusters = clusters;
    sampler.set_state(state);
  };
  const SeenRows two{{0, 1}, {1}, {2}, {0}};
  const gpdpfa::Cluster one = detail::make_cluster(1, 1, true);
  build(two, {one, one});
  check_refused("a step past the end", [&] { build({{0, 1}, {1}, {2}, {2}}); });
  check_refused("a row in an unobserved step", [&] { build({{0, 1}, {1}, {2}, {1}}); });
  check_refused("a feature past the end", [&] { build({{0, 1}, {2}, {2}, {0}}); });
  check_refused("a count of zero", [&] { build({{0, 1}, {1}, {0}, {0}}); });
  check_refused("starts past the cells", [&] { build({{0, 2}, {1}, {2}, {0}}); });
  check_refused("too few clusters", [&] { build(two, {one}); });
  check_refused("too many clusters", [&] { build(two, {one, one, one}); });
  check_refused("a factor past the end",
                [&] { build(two, {one, detail::make_cluster(2, 1, true)}); });
  check_refused("a cluster that is too large",
                [&] { build(two, {one, detail::make_cluster(0, 2, true)}); });
}

inline Suite rows_suite() {
  Suite suite{{"rows/few_odds", [] { a_count_takes_each_factor_by_its_odds(13); }},
              {"rows/many_odds", [] { a_count_takes_each_factor_by_its_odds(203); }},
              {"rows/bits_of_counts", threads_and_breaks_change_no_bit_of_rows<gpdpfa::Poisson>},
              {"rows/bits_of_ones", threads_and_breaks_change_no_bit_of_rows<gpdpfa::Bernoulli>},
              {"rows/plan", the_burn_in_of_rows_ends_before_the_draws},
              {"rows/refusals", bad_rows_are_refused}};
  for (const std::string name :
       {"rows", "rows+binary", "rows+double", "rows+heavy", "rows+eta", "rows+etas+binary",
        "rows+throng", "rows+throng+binary", "rows+slabs+binary", "rows+gap+season+innovation",
        "rows+numeric+pooled+lengths+trailing+binary"}) {
    suite.push_back({"geweke/" + name, [scenario = scenario_named(name)] {
                       with_row_sampler_type(scenario,
                                             [&]<class Sampler>(std::type_identity<Sampler>) {
                                               a_sweep_of_rows_keeps_the_prior<Sampler>(scenario);
                                             });
                     }});
  }
  for (const std::string name : {"rows+eta", "rows+binary"}) {
    Scenario scenario = scenario_named(name);
    scenario.row_steps = {0, 0, 1, 2};
    scenario.n_features = 3;
    scenario.prior.n_factors = 2;
    scenario.prior.row_size = {9, 7};
    scenario.prior.eta = 0.2;
    suite.push_back({"posterior/" + name, [scenario] {
                       with_row_sampler_type(
                           scenario, [&]<class Sampler>(std::type_identity<Sampler>) {
                             chains_of_rows_reach_the_posterior<Sampler>(scenario);
                           });
                     }});
  }
  return suite;
}

}  // namespace tests
