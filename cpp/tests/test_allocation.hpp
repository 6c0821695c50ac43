// Eqs. 1, 2 and 9 on their own, against the moments of the multinomial, the Dirichlet and Pois+.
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
                            {.seed = seed(0), .threads = 1});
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

// A batch whose members differ in their weights, their zeros and their number of draws.
inline void each_member_keeps_its_own_odds(std::size_t rows) {
  using Batch = detail::Categoricals<float>;
  constexpr std::size_t width = Batch::width;
  const std::size_t size = rows * width;
  std::vector<float> weights(width * size);
  for (std::size_t i = 0; i < weights.size(); ++i) {
    const auto hash = detail::scramble(i) % 8;
    weights[i] = i % size == 1 || hash >= 3 ? static_cast<float>(1 + hash) : 0;
  }
  const std::vector<float> halves(size, 0.5);
  std::array<std::uint32_t, width> offsets{};
  const std::array<std::uint32_t, width> zeros{};
  Batch::Indices counts{};
  for (std::size_t i = 0; i < width; ++i) {
    offsets[i] = static_cast<std::uint32_t>(i * size);
    counts[i] = std::array{2, 37, 0, 1, 5}[i % 5];
  }
  Batch batch;
  const auto totals =
      batch.weigh({weights.data(), offsets.data()}, {halves.data(), zeros.data()}, size);

  const int repeats = 60'000 / effort_divisor;
  std::vector<double> seen(weights.size());
  gpdpfa::Stream rng(gpdpfa::Key{seed(5)});
  for (int repeat = 0; repeat < repeats; ++repeat) {
    batch.draw(rng, counts, [&](auto members, auto picks, int n) {
      for (int i = 0; i < n; ++i) ++seen[offsets[members[i]] + picks[i]];
    });
  }
  for (std::size_t member = 0; member < width; ++member) {
    const double draws = static_cast<double>(counts[member]) * repeats;
    const double* own = &seen[member * size];
    check(std::accumulate(own, own + size, 0.0) == draws, "a member gets its number of draws");
    for (std::size_t k = 0; k < size; ++k) {
      const double p = weights[member * size + k] / (2 * totals[member]);
      check(std::abs(own[k] - draws * p) <= z_limit * std::sqrt(draws * p * (1 - p)),
            "category " + std::to_string(k) + " of member " + std::to_string(member));
    }
  }
}

// In single precision, with lanes that finish in different rounds. Lane 0 is not wanted.
inline void latent_counts_are_truncated_poisson(float highest) {
  namespace simd = detail::simd;
  constexpr std::size_t width = simd::lanes<float>;
  const auto rates = simd::lane_numbers<float>() * (highest / (width - 1));
  gpdpfa::Stream rng(gpdpfa::Key{seed(6)});
  std::array<Moments, 2 * width> errors{};
  for (int repeat = 0; repeat < 200'000 / effort_divisor; ++repeat) {
    const auto counts = gpdpfa::truncated_poisson(rng, rates, rates > 0);
    check(counts[0] == 0, "a lane that is not wanted gives zero");
    for (std::size_t lane = 1; lane < width; ++lane) {
      const double rate = rates[lane];
      errors[2 * lane].add(counts[lane] + rate / std::expm1(-rate));
      errors[2 * lane + 1].add((counts[lane] == 1 ? 1 : 0) - rate / std::expm1(rate));
    }
  }
  for (const Moments& error : errors) {
    check(std::abs(error.z()) < z_limit, "rates up to " + std::to_string(highest));
  }
}

inline void loadings_are_dirichlet(double eta) {
  constexpr std::size_t n_features = 3;
  const std::vector<std::int64_t> starts(2, 0);
  const detail::Layout layout({1, 1, starts}, 1);
  const gpdpfa::State state = detail::initial_state(layout, {.n_factors = 2}, 1);
  detail::ThetaSums sums;
  detail::sum_theta(layout, state, 1, sums);
  detail::StepWeights<float> weights;
  weights.update(layout, state, sums, 1);

  // Factor 0 is empty; factor 1 has 4 counts on feature 0.
  const gpdpfa::BlockCounts block{{1, 0, 0}, {1}, {4}};
  const std::array<double, 2> shares{1, 1};
  gpdpfa::Stream rng(gpdpfa::Key{seed(3)});
  detail::BlockLoadings<float> loadings;
  std::array<Moments, 4> errors{};
  for (int repeat = 0; repeat < 200'000 / effort_divisor; ++repeat) {
    loadings.draw(rng, block, weights, shares.data(), std::array{eta, eta},
                  detail::Loadings::drawn);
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
          {"allocation/batch",
           [] {
             for (const std::size_t rows : {1, 2, 7, 8, 16, 19})
               each_member_keeps_its_own_odds(rows);
           }},
          {"allocation/latent",
           [] {
             for (const float highest : {0.9F, 2.5F, 6.0F})
               latent_counts_are_truncated_poisson(highest);
           }},
          {"allocation/dirichlet", [] {
             for (const double eta : {0.004, 0.01, 0.1, 0.3, 2.0}) loadings_are_dirichlet(eta);
           }}};
}

}  // namespace tests
