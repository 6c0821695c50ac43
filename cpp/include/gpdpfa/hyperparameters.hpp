// Eqs. 3 and 6 to 8: the factors' weights lambda, and the rates c_t, c and the mass gamma0.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"
#include "gpdpfa/state.hpp"

namespace gpdpfa {

struct ThetaSums {
  std::vector<double> by_step;
  std::vector<double> by_factor;  // Over steps 1..T, each times its exposure; padded
};

inline double row_sum(const Table<double>& table, std::size_t row) {
  simd::Doubles sum{};
  for (std::size_t k = 0; k < table.stride(); k += simd::lanes<double>) {
    sum += simd::load(table[row] + k);
  }
  return simd::sum(sum);
}

inline void sum_theta(const Layout& layout, const Table<double>& theta, std::size_t threads,
                      ThetaSums& sums) {
  const Runs runs = Runs::of_steps(layout.n_steps());
  Table<double> by_run(runs.count(), theta.columns());
  sums.by_step.resize(layout.n_steps());
  parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t /*thread*/) {
    for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
      const double exposure = layout.data().exposure[t];
      for (std::size_t k = 0; k < theta.stride(); k += simd::lanes<double>) {
        simd::store(by_run[run] + k,
                    simd::load(by_run[run] + k) + exposure * simd::load(theta[t] + k));
      }
      sums.by_step[t] = row_sum(theta, t);
    }
  });
  sums.by_factor.assign(theta.stride(), 0);
  for (std::size_t run = 0; run < runs.count(); ++run) {
    for (std::size_t k = 0; k < theta.stride(); ++k) sums.by_factor[k] += by_run[run][k];
  }
}

// A rate is divided by, so one that underflows (which takes an e0 far below 1) stops here.
inline constexpr double smallest_rate = 1e-100;

inline double draw_rate(Stream& rng, GammaPrior prior, double shape, double sum) {
  return std::max(gamma(rng, prior.shape + shape) / (prior.rate + sum), smallest_rate);
}

// Eq. 6, for one sequence.
inline void draw_step_rates(Stream& rng, const Layout& layout, const Prior& prior,
                            const ThetaSums& sums, std::size_t sequence, State& state) {
  const Sequence steps = layout.sequences()[sequence];
  const auto n_factors = static_cast<double>(prior.n_factors);
  const double start_shape = n_factors * prior.theta_start;
  const double start_sum = row_sum(state.theta0, sequence);
  state.c0[sequence] =
      draw_rate(rng, prior.start_rate.value_or(prior.hyper), start_shape, start_sum);

  // The summed shapes and values of the step's gammas.
  const auto evidence = [&](std::size_t t) -> GammaPrior {
    if (prior.dynamics == Dynamics::independent) return {start_shape, sums.by_step[t]};
    if (t >= steps.observed_end) return {0, 0};
    const double previous = t == steps.begin ? start_sum : sums.by_step[t - 1];
    return {previous + n_factors * prior.innovation, sums.by_step[t]};
  };

  if (prior.dynamics == Dynamics::shared) {
    GammaPrior total{0, 0};
    for (std::size_t t = steps.begin; t < steps.end; ++t) {
      total = {total.shape + evidence(t).shape, total.rate + evidence(t).rate};
    }
    std::fill_n(&state.c_t[steps.begin], steps.end - steps.begin,
                draw_rate(rng, prior.hyper, total.shape, total.rate));
    return;
  }
  Ingredients<double> source(rng);
  for (std::size_t first = steps.begin; first < steps.end; first += simd::lanes<double>) {
    const std::size_t size = std::min(simd::lanes<double>, steps.end - first);
    auto shape = simd::broadcast(prior.hyper.shape);
    for (std::size_t i = 0; i < size; ++i) shape[i] += evidence(first + i).shape;
    const auto gammas = gamma(source, shape);
    for (std::size_t i = 0; i < size; ++i) {
      state.c_t[first + i] =
          std::max(gammas[i] / (prior.hyper.rate + evidence(first + i).rate), smallest_rate);
    }
  }
}

// Eq. 8, with lambda integrated out: lambda must be drawn next.
inline void draw_gamma0(Stream& rng, const Prior& prior, std::span<const std::int64_t> totals,
                        const ThetaSums& sums, State& state) {
  const auto n_factors = static_cast<double>(prior.n_factors);
  double tables = 0;
  double pull = 0;
  for (std::size_t k = 0; k < prior.n_factors; ++k) {
    tables += static_cast<double>(crt(rng, totals[k], state.gamma0 / n_factors));
    pull += std::log1p(sums.by_factor[k] / state.c);
  }
  state.gamma0 = gamma(rng, prior.hyper.shape + tables) / (prior.hyper.rate + pull / n_factors);
}

// Eq. 3.
inline void draw_lambda(Stream& rng, GammaPrior prior, std::span<const std::int64_t> totals,
                        const ThetaSums& sums, Table<double>& lambda) {
  Ingredients<double> source(rng);
  for (std::size_t k = 0; k < lambda.stride(); k += simd::lanes<double>) {
    const auto shape = prior.shape + __builtin_convertvector(simd::load(&totals[k]), simd::Doubles);
    simd::store(lambda[0] + k,
                gamma(source, shape) / (prior.rate + simd::load(&sums.by_factor[k])));
  }
  std::fill(lambda[0] + lambda.columns(), lambda[0] + lambda.stride(), 0);
}

// Eq. 7.
inline void draw_c(Stream& rng, const Prior& prior, State& state) {
  state.c = draw_rate(rng, prior.hyper, state.gamma0, row_sum(state.lambda, 0));
}

}  // namespace gpdpfa
