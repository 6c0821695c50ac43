// The model written forwards with <random>. It shares no sampling code with the library.
#pragma once

#include <random>

#include "gpdpfa/state.hpp"

namespace tests {

struct Scenario {
  std::string name;
  // Priors with light tails keep the simulated counts within reach.
  gpdpfa::Prior prior{.n_factors = 2, .eta = 0.5, .theta_start = 1.5, .hyper = {6, 5}};
  bool binary = false;
  bool in_double = false;
  std::size_t n_features = 2;
  std::vector<double> exposure{1, 1, 1};
  std::vector<std::size_t> lengths{3};
  std::vector<std::pair<std::size_t, std::size_t>> missing{};  // Step and feature
};

struct Observations {
  std::vector<std::int64_t> starts{0};
  std::vector<std::int32_t> steps;
  std::vector<std::int64_t> counts;
};

class GenerativeModel {
 public:
  explicit GenerativeModel(Scenario scenario)
      : scenario_(std::move(scenario)), blocks_(gpdpfa::feature_blocks(scenario_.n_features)) {}

  // With no counts yet, so that observe() draws the loadings from their prior.
  gpdpfa::State draw_parameters() {
    const gpdpfa::Prior& prior = scenario_.prior;
    const std::size_t n_factors = prior.n_factors;
    gpdpfa::State state;
    state.lambda = {1, n_factors};
    state.theta0 = {scenario_.lengths.size(), n_factors};
    state.theta = {scenario_.exposure.size(), n_factors};
    if (!prior.lambda_prior && !prior.fixed_lambda) {
      state.gamma0 = gamma(prior.hyper);
      state.c = gamma(prior.hyper);
    }
    const gpdpfa::GammaPrior process{state.gamma0 / static_cast<double>(n_factors), state.c};
    for (std::size_t k = 0; k < n_factors; ++k) {
      state.lambda[0][k] = prior.fixed_lambda.value_or(gamma(prior.lambda_prior.value_or(process)));
    }
    for (const std::size_t length : scenario_.lengths) draw_sequence(length, state);
    return state;
  }

  // Draws phi given the state's counts, then new data, and leaves their counts in the state.
  Observations observe(gpdpfa::State& state) {
    const auto phi = draw_loadings(state);
    Observations seen;
    state.feature_counts.assign(blocks_.count(), {});
    for (std::size_t block = 0; block < blocks_.count(); ++block) {
      for (std::size_t v = blocks_.begin(block); v < blocks_.end(block); ++v) {
        observe_feature(state, v, phi[v], seen, state.feature_counts[block]);
      }
    }
    return seen;
  }

  // n[v, k] as a dense table.
  [[nodiscard]] gpdpfa::Table<double> counts_of(const gpdpfa::State& state) const {
    gpdpfa::Table<double> dense(scenario_.n_features, scenario_.prior.n_factors);
    std::size_t v = 0;
    for (const auto& block : state.feature_counts) {
      std::size_t i = 0;
      for (const std::size_t size : block.sizes) {
        for (const std::size_t end = i + size; i < end; ++i) {
          dense[v][block.factors[i]] = static_cast<double>(block.counts[i]);
        }
        ++v;
      }
    }
    return dense;
  }

 private:
  double gamma(gpdpfa::GammaPrior p) {
    return p.shape > 0 ? std::gamma_distribution<>(p.shape)(engine_) / p.rate : 0;
  }

  void draw_sequence(std::size_t length, gpdpfa::State& state) {
    using gpdpfa::Dynamics;
    const gpdpfa::Prior& prior = scenario_.prior;
    double* previous = state.theta0[state.c0.size()];
    state.c0.push_back(gamma(prior.start_rate.value_or(prior.hyper)));
    for (std::size_t k = 0; k < prior.n_factors; ++k) {
      previous[k] = gamma({prior.theta_start, state.c0.back()});
    }
    const double shared = gamma(prior.hyper);
    const std::size_t end = state.c_t.size() + length;
    for (std::size_t t = state.c_t.size(); t < end; ++t) {
      state.c_t.push_back(prior.dynamics == Dynamics::shared ? shared : gamma(prior.hyper));
      const auto rest = std::span(scenario_.exposure).subspan(t, end - t);
      const bool forecast = std::ranges::max(rest) == 0;
      for (std::size_t k = 0; k < prior.n_factors; ++k) {
        if (prior.dynamics == Dynamics::independent) {
          state.theta[t][k] = gamma({prior.theta_start, state.c_t[t]});
        } else {
          state.theta[t][k] = forecast ? gamma({previous[k], 1})
                                       : gamma({previous[k] + prior.innovation, state.c_t[t]});
        }
      }
      previous = state.theta[t];
    }
  }

  gpdpfa::Table<double> draw_loadings(const gpdpfa::State& state) {
    gpdpfa::Table<double> phi = counts_of(state);
    for (std::size_t k = 0; k < phi.columns(); ++k) {
      double sum = 0;
      for (std::size_t v = 0; v < phi.rows(); ++v) {
        sum += phi[v][k] = gamma({scenario_.prior.eta + phi[v][k], 1});
      }
      for (std::size_t v = 0; v < phi.rows(); ++v) phi[v][k] /= sum;
    }
    return phi;
  }

  void observe_feature(const gpdpfa::State& state, std::size_t v, const double* phi,
                       Observations& seen, gpdpfa::BlockCounts& block) {
    std::vector<std::int64_t> by_factor(scenario_.prior.n_factors);
    for (std::size_t t = 0; t < scenario_.exposure.size(); ++t) {
      std::int64_t count = 0;
      for (std::size_t k = 0; k < by_factor.size(); ++k) {
        const double rate = scenario_.exposure[t] * state.lambda[0][k] * state.theta[t][k] * phi[k];
        const auto part = rate > 0 ? std::poisson_distribution<std::int64_t>(rate)(engine_) : 0;
        by_factor[k] += part;
        count += part;
      }
      if (scenario_.binary) count = std::min<std::int64_t>(count, 1);
      if (std::ranges::count(scenario_.missing, std::pair(t, v)) > 0) count = gpdpfa::missing_count;
      if (count == 0) continue;
      seen.steps.push_back(static_cast<std::int32_t>(t));
      seen.counts.push_back(count);
    }
    seen.starts.push_back(std::ssize(seen.steps));
    block.sizes.push_back(0);
    for (std::size_t k = 0; k < by_factor.size(); ++k) {
      if (by_factor[k] == 0) continue;
      ++block.sizes.back();
      block.factors.push_back(static_cast<gpdpfa::Factor>(k));
      block.counts.push_back(by_factor[k]);
    }
  }

  Scenario scenario_;
  gpdpfa::Runs blocks_;
  std::mt19937_64 engine_{2015};
};

}  // namespace tests
