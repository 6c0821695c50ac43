// Eqs. 1 and 2 on their own, against the moments of the multinomial and the Dirichlet.
#pragma once

#include "gpdpfa/sampler.hpp"
#include "harness.hpp"

namespace tests {

// One cell whose factors' weights span many magnitudes, with exact zeros among them.
inline void count_is_multinomial(std::int64_t count, std::size_t n_factors) {
  const std::vector<std::int64_t> starts{0, 1};
  const std::vector<std::int32_t> steps{1};
  const std::vector<std::int64_t> counts{count};
  gpdpfa::Sampler<> sampler({2, 1, starts, steps, counts}, {.n_factors = n_factors},
                            {.threads = 1});
  gpdpfa::State state = sampler.state();
  double* weight = state.theta[1];
  for (std::size_t k = 0; k < n_factors; ++k) weight[k] = k % 5 == 1 ? 0 : std::pow(0.6, k % 13);
  const double total = std::accumulate(weight, weight + n_factors, 0.0);

  std::vector<Moments> means(n_factors);
  std::vector<Moments> variances(n_factors);
  const int repeats = 6'000 / effort_divisor;
  for (int repeat = 0; repeat < repeats; ++repeat) {
    ++state.sweeps;
    sampler.set_state(state);
    sampler.sweep();
    const auto& got = sampler.factor_totals();
    check(std::accumulate(got.begin(), got.end(), std::int64_t{0}) == count, "tokens are kept");
    for (std::size_t k = 0; k < n_factors; ++k) {
      const double p = weight[k] / total;
      const double expected = static_cast<double>(count) * p;
      check(p > 0 || got[k] == 0, "a zero weight gets no token");
      if (expected * repeats < 300) continue;  // Too rare for a normal approximation.
      const double error = static_cast<double>(got[k]) - expected;
      means[k].add(error);
      variances[k].add(error * error - expected * (1 - p));
    }
  }
  for (std::size_t k = 0; k < n_factors; ++k) {
    const auto at = " of factor " + std::to_string(k) + " at count " + std::to_string(count);
    check(std::abs(means[k].z()) < z_limit, "mean" + at);
    check(std::abs(variances[k].z()) < z_limit, "variance" + at);
  }
}

inline void loadings_are_dirichlet(double eta) {
  constexpr std::size_t n_features = 3;
  const std::vector<std::int64_t> starts(2, 0);
  const gpdpfa::Layout layout({1, 1, starts}, 1);
  const gpdpfa::State state = gpdpfa::initial_state(layout, {.n_factors = 2}, 1);
  gpdpfa::ThetaSums sums;
  gpdpfa::sum_theta(layout, state.theta, 1, sums);
  gpdpfa::StepWeights<float> weights;
  weights.update(layout, state, sums, 1);

  // Factor 0 is empty; factor 1 has 4 counts on feature 0.
  const gpdpfa::BlockCounts block{{1, 0, 0}, {1}, {4}};
  const std::array<double, 2> shares{1, 1};
  gpdpfa::Stream rng(gpdpfa::Key{3});
  gpdpfa::BlockLoadings<float> loadings;
  std::array<Moments, 4> errors{};
  for (int repeat = 0; repeat < 200'000 / effort_divisor; ++repeat) {
    loadings.draw(rng, block, weights, shares.data(), eta, gpdpfa::Loadings::drawn);
    for (std::size_t k = 0; k < 2; ++k) {
      const double a = eta + 4.0 * static_cast<double>(k);
      const double all = a + (n_features - 1) * eta;
      const double phi = loadings.row(0)[k];
      errors[2 * k].add(phi - a / all);
      errors[2 * k + 1].add(phi * phi - a * (a + 1) / (all * (all + 1)));
    }
  }
  for (const Moments& error : errors) {
    check(std::abs(error.z()) < z_limit, "a moment at eta " + std::to_string(eta));
  }
}

inline Suite allocation_suite() {
  return {{"allocation/multinomial",
           [] {
             for (const std::int64_t count : {1, 7, 40, 500, 100'000, 1'000'000'000}) {
               for (const std::size_t n_factors : {3, 37}) count_is_multinomial(count, n_factors);
             }
           }},
          {"allocation/dirichlet", [] {
             for (const double eta : {0.004, 0.01, 0.1, 0.3, 2.0}) loadings_are_dirichlet(eta);
           }}};
}

}  // namespace tests
