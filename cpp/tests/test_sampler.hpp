// Reproducibility, and what the sampler does with input that is wrong or extreme.
#pragma once

#include "gpdpfa/sampler.hpp"
#include "harness.hpp"
#include "scenarios.hpp"

namespace tests {

inline Observations scattered_cells(std::size_t n_steps, std::size_t n_features,
                                    std::int64_t largest = 5000) {
  Observations cells;
  for (std::size_t v = 0; v < n_features; ++v) {
    for (std::size_t t = v % 7; t < n_steps; t += 7) {
      cells.steps.push_back(static_cast<std::int32_t>(t));
      const auto hash = static_cast<std::int64_t>(detail::scramble(v * n_steps + t) % 100);
      cells.counts.push_back(hash == 0 ? gpdpfa::missing_count
                                       : (hash == 1 ? largest : hash % 4 + 1));
    }
    cells.starts.push_back(std::ssize(cells.steps));
  }
  return cells;
}

inline void threads_change_no_bit(std::size_t n_steps, std::size_t n_features) {
  const Observations cells = scattered_cells(n_steps, n_features);
  const auto run = [&](std::size_t threads, bool measure) {
    gpdpfa::Sampler<> sampler({n_steps, n_features, cells.starts, cells.steps, cells.counts},
                              {.n_factors = 50}, {.seed = 4, .threads = threads});
    gpdpfa::State state = sampler.state();
    state.sweeps = 998;  // So that the run includes a rescaling move.
    sampler.set_state(state);
    for (int i = 0; i < 5; ++i) sampler.sweep(measure || i == 4);
    return std::pair(sampler.state(), sampler.log_likelihood());
  };
  const auto alone = run(1, false);
  check(alone == run(2, false) && alone == run(3, true), "states differ");
}

// Through a whole burn-in, with one of the runs broken off and resumed at every sweep.
template <class Likelihood>
void options_change_no_bit(gpdpfa::Prior prior, bool is_tensor) {
  const Observations cells = scattered_cells(70, 400);
  gpdpfa::Data data{70, 400, cells.starts, cells.steps, cells.counts, {}, {30, 40}};
  if (!prior.transitions) data.covariates = {gpdpfa::season(7, 70)};
  if (is_tensor) data.modes = {gpdpfa::season(20, 400), gpdpfa::season(21, 400)};
  const auto build = [&](std::size_t threads) {
    return gpdpfa::Sampler<Likelihood>(data, prior, {.threads = threads, .n_burnin = 100});
  };
  auto unbroken = build(1);
  gpdpfa::State state = unbroken.state();
  for (int i = 0; i < 100 / std::min(effort_divisor, 4); ++i) {
    unbroken.sweep();
    auto resumed = build(2);
    resumed.set_state(state);
    resumed.sweep();
    state = resumed.state();
  }
  check(state == unbroken.state(), "states differ");
}

// Through the warm-up, if there is one, and the search.
template <class Likelihood>
void collapsed_route_changes_no_bit(gpdpfa::Prior prior) {
  Observations cells = scattered_cells(14, 3000, 3);
  for (std::int64_t& count : cells.counts) count = std::min(count, Likelihood::largest_count);
  const gpdpfa::Data data{14, 3000, cells.starts, cells.steps, cells.counts};
  const auto build = [&](std::size_t threads) {
    return gpdpfa::Sampler<Likelihood>(data, prior, {.threads = threads, .n_burnin = 100});
  };
  auto unbroken = build(1);
  check(unbroken.is_collapsed(), "the wrong route was taken");
  gpdpfa::State state = unbroken.state();
  for (int i = 0; i < (effort_divisor == 1 ? 110 : 85); ++i) {
    unbroken.sweep();
    auto resumed = build(2);
    resumed.set_state(state);
    resumed.sweep(true);
    state = resumed.state();
  }
  check(state == unbroken.state(), "states differ");
}

// One factor whose weight is out of all proportion gives a cell more counts than a cluster holds.
inline void huge_latent_counts_survive_a_resume() {
  Observations cells;
  for (std::size_t v = 0; v < 300; ++v) {
    cells.add(0, v < 3 ? 1 : 0, 1);
    cells.starts.push_back(std::ssize(cells.steps));
  }
  const auto build = [&] {
    return gpdpfa::Sampler<gpdpfa::Bernoulli>({1, 300, cells.starts, cells.steps, cells.counts},
                                              {.n_factors = 2, .eta = 0.02});
  };
  auto unbroken = build();
  check(unbroken.is_collapsed(), "the wrong route was taken");
  unbroken.sweep();
  std::int64_t largest = 0;
  for (int i = 0; i < 30 && largest <= detail::cluster::largest_size; ++i) {
    gpdpfa::State state = unbroken.state();
    state.lambda[0][0] = 1;
    state.theta[0][0] = 1e6;
    unbroken.set_state(state);
    unbroken.sweep();
    for (const auto& block : unbroken.state().feature_counts) {
      for (const std::int64_t count : block.counts) largest = std::max(largest, count);
    }
  }
  check(largest > detail::cluster::largest_size, "no count was huge");
  auto resumed = build();
  resumed.set_state(unbroken.state());
  unbroken.sweep();
  resumed.sweep();
  check(resumed.state() == unbroken.state(), "states differ");
}

// With V eta below gamma0 / K there is no u to draw.
inline void tokens_stay_where_eta_is_too_small() {
  const Observations cells = scattered_cells(14, 3000, 3);
  gpdpfa::Sampler<> sampler({14, 3000, cells.starts, cells.steps, cells.counts},
                            {.n_factors = 20, .learn_eta = true});
  for (int i = 0; i < 5; ++i) sampler.sweep();
  gpdpfa::State before = sampler.state();
  const std::vector<std::int64_t> totals = sampler.factor_totals();
  before.eta = 1e-12;
  sampler.set_state(before);
  sampler.sweep();
  check(sampler.state().tokens == before.tokens && sampler.factor_totals() == totals, "they moved");
  check(sampler.state().theta != before.theta, "theta stood still");
}

template <class Action>
void check_refused(const std::string& what, Action action) {
  try {
    action();
  } catch (const std::invalid_argument&) {
    return;
  }
  check(false, what + " was accepted");
}

inline void bad_indices_are_refused() {
  const auto build = [](const Observations& cells) {
    return gpdpfa::Sampler<>({2, 1, cells.starts, cells.steps, cells.counts}, {.n_factors = 2});
  };
  check_refused("a step past the end", [&] { build({{0, 1}, {2}, {1}}); });
  check_refused("a negative step", [&] { build({{0, 1}, {-1}, {1}}); });
  check_refused("a column past the cells", [&] { build({{0, 2}, {0}, {1}}); });
  check_refused("an extra column", [&] { build({{0, 1, 1}, {0}, {1}}); });
  check_refused("a negative count", [&] { build({{0, 1}, {0}, {-2}}); });
  const Observations cells{{0, 1}, {0}, {1}};
  check_refused("more steps x factors than 32 bits address", [&] {
    return gpdpfa::Sampler<>({70'000, 1, cells.starts, cells.steps, cells.counts},
                             {.n_factors = 65'000});
  });
  auto sampler = build(cells);
  gpdpfa::State state = sampler.state();
  state.feature_counts[0] = {{1}, {2}, {1}};
  check_refused("a factor past the end", [&] { sampler.set_state(state); });
}

inline void extreme_states_stay_finite() {
  const Observations cells = scattered_cells(9, 3);
  for (const double tiny : {1e-6, 1e-3}) {
    const gpdpfa::Prior prior{.n_factors = 5, .eta = tiny, .hyper = {tiny, tiny}};
    gpdpfa::Sampler<> sampler({9, 3, cells.starts, cells.steps, cells.counts}, prior);
    gpdpfa::State dead = sampler.state();
    dead.theta = {9, 5};
    sampler.set_state(dead);
    for (int i = 0; i < 300; ++i) {
      sampler.sweep(true);
      detail::validate(sampler.state(), sampler.layout(), prior);
      check(!std::isnan(sampler.log_likelihood()), "the log-likelihood is NaN");
    }
  }
  const volatile double smallest = std::numeric_limits<double>::min();
  check(smallest / 4 > 0, "the sweep left subnormals flushed");
}

// Plays ten seconds of loops. Returns the share of them that a team of two ran.
inline double share_in_teams(detail::TeamSize& size, double start, double speedup) {
  constexpr int n_loops = 10'000;
  constexpr double length = 1e-3;
  int in_teams = 0;
  for (int loop = 0; loop < n_loops; ++loop) {
    const double now = start + loop * length;
    if (size.at(now, 2) == 1) continue;
    size.note(2, now, now + length, speedup * length);
    ++in_teams;
  }
  return static_cast<double>(in_teams) / n_loops;
}

inline void a_team_shrinks_while_it_gains_nothing() {
  detail::TeamSize size;
  check(share_in_teams(size, 0, 1.9) == 1, "a team that had its cores was cut");
  check(share_in_teams(size, 10, 0.5) < 0.05, "a team kept spinning on shared cores");
  check(share_in_teams(size, 20, 1.9) > 0.89, "a team did not return to free cores");
}

inline Suite sampler_suite() {
  return {{"sampler/threads_wide", [] { threads_change_no_bit(70, 700); }},
          {"sampler/threads_long", [] { threads_change_no_bit(3000, 9); }},
          {"sampler/search_bursts",
           [] {
             options_change_no_bit<gpdpfa::NegativeBinomial>(
                 {.n_factors = 12, .dynamics = gpdpfa::Dynamics::pooled}, false);
           }},
          {"sampler/search_tensor",
           [] {
             options_change_no_bit<gpdpfa::Poisson>({.n_factors = 12, .transitions = true}, true);
           }},
          {"sampler/collapsed_bursts",
           [] {
             collapsed_route_changes_no_bit<gpdpfa::NegativeBinomial>(
                 {.n_factors = 20, .learn_eta = true});
           }},
          {"sampler/collapsed_binary",
           [] {
             collapsed_route_changes_no_bit<gpdpfa::Bernoulli>(
                 {.n_factors = 20, .learn_eta = true, .eta_per_factor = true});
           }},
          {"sampler/huge_latent_counts", huge_latent_counts_survive_a_resume},
          {"sampler/held_tokens", tokens_stay_where_eta_is_too_small},
          {"sampler/team_size", a_team_shrinks_while_it_gains_nothing},
          {"sampler/bad_indices", bad_indices_are_refused},
          {"sampler/extremes", extreme_states_stay_finite}};
}

}  // namespace tests
