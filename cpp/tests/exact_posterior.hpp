// The posterior of a small data set by importance sampling from the prior, with no Markov chain.
//
// The loadings are integrated out. Each latent count in turn takes a factor from the Polya urn that
// the earlier ones have left, and the urn's total is its chance.
#pragma once

#include "plain_variates.hpp"
#include "scenarios.hpp"

namespace tests {

struct Cell {
  std::size_t step;  // Or the row, in a scenario that has rows
  std::size_t feature;
  std::int64_t count;
};

inline Observations observations_of(std::span<const Cell> cells, const Scenario& scenario) {
  Observations seen;
  for (std::size_t v = 0; v < scenario.n_features; ++v) {
    for (const auto [t, feature, count] : cells) {
      if (feature == v) seen.add(t, scenario.binary ? std::min<std::int64_t>(count, 1) : count, 1);
    }
    seen.starts.push_back(std::ssize(seen.steps));
  }
  seen.coverage.clear();
  return seen;
}

class ExactPosterior {
 public:
  // The cells may lie in these first features, or in a tensor's first levels of all modes.
  static constexpr std::size_t n_rows = 5;
  using Counts = gpdpfa::Table<double>;  // n[v, k] of those

  ExactPosterior(Scenario scenario, std::span<const Cell> cells)
      : scenario_(std::move(scenario)), cells_(cells) {}

  // Weighs one draw from the prior. statistics(state, counts) gives what is averaged.
  void add(gpdpfa::State state, auto statistics) {
    Counts counts(n_rows, scenario_.prior.n_factors);
    double weight = shrink_etas(state);
    weight *= allocate(state, counts);
    if (!(weight > 0)) return;
    const std::vector<double> values = statistics(state, counts);
    sums_.resize(values.size());
    weights_ += weight;
    squared_weights_ += weight * weight;
    for (std::size_t i = 0; i < values.size(); ++i) {
      sums_[i].weighted += weight * values[i];
      sums_[i].twice_weighted += weight * weight * values[i];
      sums_[i].squares += weight * weight * values[i] * values[i];
    }
  }

  // `by_chain` has the means of independent chains, for each statistic.
  void check_against(std::span<const Moments> by_chain) const {
    check(weights_ * weights_ / squared_weights_ > 1000.0 / effort_divisor, "too few draws count");
    for (std::size_t i = 0; i < by_chain.size(); ++i) {
      const double mean = sums_[i].weighted / weights_;
      const double variance =
          (sums_[i].squares - 2 * mean * sums_[i].twice_weighted + mean * mean * squared_weights_) /
          (weights_ * weights_);
      const double error = by_chain[i].mean() - mean;
      if (std::abs(error) < 1e-9) continue;  // The data fix it.
      const double z = error / std::sqrt(variance + by_chain[i].variance_of_mean());
      check(std::abs(z) < z_limit, "statistic " + std::to_string(i) + " is " + std::to_string(z) +
                                       " standard errors from the posterior");
    }
  }

 private:
  struct Sums {
    double weighted = 0;
    double twice_weighted = 0;
    double squares = 0;
  };
  // A feature's row of the counts in one Dirichlet, and that Dirichlet's size.
  struct Place {
    std::size_t row;
    std::size_t size;
  };

  [[nodiscard]] std::vector<Place> places_of(std::size_t v) const {
    if (scenario_.modes.empty()) return {{v, scenario_.n_features}};
    std::vector<Place> places;
    std::size_t first = 0;
    for (const auto& [n_levels, of] : scenario_.modes) {
      places.push_back({first + static_cast<std::size_t>(of[v]), n_levels});
      first += n_levels;
    }
    return places;
  }

  // Among many features, repeated counts need an eta far below its prior's mean. So each learned
  // one is mostly shrunk towards its lower end. Returns the importance weight of doing so.
  double shrink_etas(gpdpfa::State& state) {
    if (!scenario_.is_thin || !scenario_.prior.learn_eta) return 1;
    constexpr double shrunk = 0.7;
    constexpr double by = 15;
    const bool is_bounded = scenario_.binary || scenario_.prior.eta_per_factor;
    const double least =
        is_bounded ? detail::initial_eta(scenario_.n_features, scenario_.prior) : 0;
    double weight = 1;
    for (double& eta : state.eta ? std::span(&*state.eta, 1)
                                 : std::span(state.factor_eta[0], state.factor_eta.columns())) {
      if (std::bernoulli_distribution(shrunk)(engine_)) eta = least + (eta - least) / by;
      weight /= 1 - shrunk + shrunk * by * std::exp((1 - by) * (eta - least) / scenario_.prior.eta);
    }
    return weight;
  }

  // An observed count is its own latent count. Others are proposed by a geometric.
  std::int64_t propose_latent_count(const Cell& cell, double& weight) {
    const bool is_missing = cell.count == gpdpfa::missing_count;
    if (!is_missing && !scenario_.binary) return cell.count;
    constexpr double stops = 0.5;
    const auto more = std::geometric_distribution<std::int64_t>(stops)(engine_);
    weight /= stops * std::pow(1 - stops, more);
    return more + (is_missing ? 0 : 1);
  }

  // Before any count. With psi integrated out, each count adds to its factor's rate in its row.
  struct Start {
    Counts rates;
    std::vector<double> growths;
    double chance_of_nothing = 1;
  };

  [[nodiscard]] Start of_steps(const gpdpfa::State& state) const {
    Start start{state.theta, std::vector<double>(state.theta.rows())};
    for (std::size_t t = 0; t < state.theta.rows(); ++t) {
      for (std::size_t k = 0; k < state.theta.columns(); ++k) {
        start.rates[t][k] *= scenario_.exposure[t] * state.lambda[0][k];
      }
      start.chance_of_nothing *= std::exp(-detail::row_sum(start.rates, t));
    }
    return start;
  }

  Start of_rows(const gpdpfa::State& state) {
    const Counts shapes = of_steps(state).rates;
    Start start{{scenario_.row_steps.size(), shapes.columns()}, {}};
    for (std::size_t d = 0; d < start.rates.rows(); ++d) {
      const auto t = static_cast<std::size_t>(scenario_.row_steps[d]);
      const double a = std::gamma_distribution<>(scenario_.prior.row_size.a)(engine_);
      const double p = a / (a + std::gamma_distribution<>(scenario_.prior.row_size.b)(engine_));
      for (std::size_t k = 0; k < shapes.columns(); ++k) start.rates[d][k] = p * shapes[t][k];
      start.growths.push_back(p);
      start.chance_of_nothing *= std::pow(1 - p, detail::row_sum(shapes, t));
    }
    return start;
  }

  // Returns the importance weight.
  double allocate(const gpdpfa::State& state, Counts& counts) {
    const std::size_t n_factors = counts.columns();
    const std::vector<double> etas = detail::etas_of(scenario_.prior, state);
    auto [rates, growths, weight] = scenario_.row_steps.empty() ? of_steps(state) : of_rows(state);
    std::vector<double> totals(n_factors);
    std::vector<double> running(n_factors);
    for (const Cell& cell : cells_) {
      const std::vector<Place> places = places_of(cell.feature);
      for (std::int64_t left = propose_latent_count(cell, weight); left > 0; --left) {
        double sum = 0;
        for (std::size_t k = 0; k < n_factors; ++k) {
          double chance = rates[cell.step][k];
          for (const auto [row, size] : places) {
            chance *=
                (etas[k] + counts[row][k]) / (static_cast<double>(size) * etas[k] + totals[k]);
          }
          running[k] = sum += chance;
        }
        if (!(sum > 0)) return 0;
        weight *= sum / static_cast<double>(left);
        const double target = std::uniform_real_distribution<>(0, sum)(engine_);
        const auto k = std::ranges::lower_bound(running, target) - running.begin();
        rates[cell.step][k] += growths[cell.step];
        ++totals[static_cast<std::size_t>(k)];
        for (const Place& place : places) ++counts[place.row][k];
      }
    }
    return weight;
  }

  Scenario scenario_;
  std::span<const Cell> cells_;
  Engine engine_{seed(1994)};
  std::vector<Sums> sums_;
  double weights_ = 0;
  double squared_weights_ = 0;
};

inline ExactPosterior::Counts first_counts(const gpdpfa::State& state) {
  ExactPosterior::Counts counts(ExactPosterior::n_rows, state.lambda.columns());
  std::size_t first = 0;
  for (const gpdpfa::BlockCounts& block : state.feature_counts) {
    detail::for_each_count(block, [&](std::size_t v, gpdpfa::Factor k, std::int64_t count) {
      counts[first + v][k] = static_cast<double>(count);
    });
    first += block.sizes.size();
  }
  return counts;
}

// For each statistic, the means of 64 chains. `start(chain)` gives a function that makes a sweep
// and returns the statistics.
std::vector<Moments> means_by_chain(int n_burnin, int n_sweeps, auto start) {
  std::vector<Moments> by_chain;
  for (std::uint64_t chain = 0; chain < 64; ++chain) {
    auto sweep = start(chain);
    for (int i = 0; i < n_burnin; ++i) sweep();
    std::vector<Moments> own;
    for (int i = 0; i < n_sweeps; ++i) {
      const std::vector<double> values = sweep();
      own.resize(values.size());
      for (std::size_t j = 0; j < values.size(); ++j) own[j].add(values[j]);
    }
    by_chain.resize(own.size());
    for (std::size_t j = 0; j < own.size(); ++j) by_chain[j].add(own[j].mean());
  }
  return by_chain;
}

}  // namespace tests
