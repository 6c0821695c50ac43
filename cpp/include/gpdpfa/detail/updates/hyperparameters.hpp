// Eqs. 3 and 6 to 8: the factors' weights lambda, and the rates c_t, c and the mass gamma0.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/gamma.hpp"
#include "gpdpfa/detail/updates/metropolis.hpp"

namespace gpdpfa::detail {

struct ThetaSums {
  std::vector<double> by_step;
  std::vector<double> by_factor;  // Over steps 1..T, each times its exposure and effects; padded
};

inline double row_sum(const Table<double>& table, std::size_t row) {
  simd::Doubles sum{};
  for (std::size_t k = 0; k < table.stride(); k += simd::lanes<double>) {
    sum += table.at(row, k);
  }
  return simd::sum(sum);
}

inline void sum_theta(const Layout& layout, const State& state, std::size_t threads,
                      ThetaSums& sums) {
  const Table<double>& theta = state.theta;
  const Runs runs = Runs::of_steps(layout.n_steps());
  Table<double> by_run(runs.count(), theta.columns());
  sums.by_step.resize(layout.n_steps());
  parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t /*thread*/) {
    double* by_factor = by_run[run];
    if (theta.is_bare() && !layout.has_effects()) {
      const auto part = [&](const double* all) {
        return std::span(all + runs.begin(run), runs.length(run));
      };
      const auto values = part(theta[0]);
      std::ranges::copy(values, &sums.by_step[runs.begin(run)]);
      *by_factor = std::inner_product(values.begin(), values.end(),
                                      part(layout.data().exposure.data()).begin(), 0.0);
      return;
    }
    for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
      const double exposure = layout.data().exposure[t];
      simd::Doubles sum{};
      for (std::size_t k = 0; k < theta.stride(); k += simd::lanes<double>) {
        const auto values = theta.at(t, k);
        simd::store(by_factor + k, simd::load(by_factor + k) +
                                       with_effects(exposure * values, layout, state, t, k));
        sum += values;
      }
      sums.by_step[t] = theta.is_bare() ? sum[0] : simd::sum(sum);
    }
  });
  sums.by_factor.assign(by_run.stride(), 0);
  for (std::size_t run = 0; run < runs.count(); ++run) {
    for (std::size_t k = 0; k < theta.stride(); ++k) sums.by_factor[k] += by_run[run][k];
  }
}

// A rate is divided by, so one that underflows (which takes an e0 far below 1) stops here.
inline constexpr double smallest_rate = 1e-100;

inline double draw_rate(Stream& rng, GammaPrior prior, double shape, double sum) {
  return std::max(gamma(rng, prior.shape + shape) / (prior.rate + sum), smallest_rate);
}

// The summed shapes and values of the gammas that have step t's rate.
inline GammaPrior rate_evidence(const Layout& layout, const Prior& prior, const ThetaSums& sums,
                                const State& state, std::size_t sequence, std::size_t t) {
  const Sequence steps = layout.sequences()[sequence];
  const auto n_factors = static_cast<double>(prior.n_factors);
  if (prior.dynamics == Dynamics::independent)
    return {n_factors * prior.theta_start, sums.by_step[t]};
  if (t >= steps.observed_end) return {0, 0};
  const double previous = t == steps.begin ? row_sum(state.theta0, sequence) : sums.by_step[t - 1];
  return {previous + n_factors * prior.innovation, sums.by_step[t]};
}

// The mean and shape of pooled rates, with the rates integrated out: they must be drawn next.
inline void draw_pool(Stream& rng, const Layout& layout, const Prior& prior, const ThetaSums& sums,
                      State& state) {
  std::vector<double> shapes(simd::padded<double>(layout.n_steps()));
  std::vector<double> values(shapes);
  for (std::size_t i = 0; i < layout.sequences().size(); ++i) {
    for (std::size_t t = layout.sequences()[i].begin; t < layout.sequences()[i].end; ++t) {
      const GammaPrior evidence = rate_evidence(layout, prior, sums, state, i, t);
      shapes[t] = evidence.shape;
      values[t] = evidence.rate;
    }
  }
  const auto log_likelihood = [&](double shape, double mean) {
    return log_gamma_evidence({shape, shape / mean}, shapes, values);
  };
  state.pool_shape = draw_shape(rng, prior.spread, state.pool_shape,
                                [&](double a) { return log_likelihood(a, state.pool_mean); });
  const double narrowest = 1 / std::sqrt(1 + state.pool_shape * static_cast<double>(shapes.size()));
  state.pool_mean = walk(rng, state.pool_mean, narrowest, 2, [&](double mean) {
    return log_likelihood(state.pool_shape, mean) + prior.hyper.shape * std::log(mean) -
           prior.hyper.rate * mean;
  });
}

inline GammaPrior step_rate_prior(const Prior& prior, const State& state) {
  return prior.dynamics == Dynamics::pooled
             ? GammaPrior{state.pool_shape, state.pool_shape / state.pool_mean}
             : prior.hyper;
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

  const auto evidence = [&](std::size_t t) {
    return rate_evidence(layout, prior, sums, state, sequence, t);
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
  const GammaPrior own = step_rate_prior(prior, state);
  Ingredients<double> source(rng);
  for (std::size_t first = steps.begin; first < steps.end; first += simd::lanes<double>) {
    const std::size_t size = std::min(simd::lanes<double>, steps.end - first);
    auto shape = simd::broadcast(own.shape);
    for (std::size_t i = 0; i < size; ++i) shape[i] += evidence(first + i).shape;
    const auto gammas = gamma(source, shape);
    for (std::size_t i = 0; i < size; ++i) {
      state.c_t[first + i] =
          std::max(gammas[i] / (own.rate + evidence(first + i).rate), smallest_rate);
    }
  }
}

// The prior of one weight of the gamma process.
inline GammaPrior process_prior(const Prior& prior, const State& state) {
  return {state.gamma0 / static_cast<double>(prior.n_factors), state.c};
}

// Eq. 8, with lambda integrated out: lambda must be drawn next.
inline void draw_gamma0(Stream& rng, const Prior& prior, std::span<const std::int64_t> totals,
                        std::span<const double> exposed, State& state) {
  const auto n_factors = static_cast<double>(prior.n_factors);
  double tables = 0;
  double pull = 0;
  for (std::size_t k = 0; k < prior.n_factors; ++k) {
    tables += static_cast<double>(crt(rng, totals[k], state.gamma0 / n_factors));
    pull += std::log1p(exposed[k] / state.c);
  }
  state.gamma0 = gamma(rng, prior.hyper.shape + tables) / (prior.hyper.rate + pull / n_factors);
}

// Eq. 3.
inline void draw_lambda(Stream& rng, GammaPrior prior, std::span<const std::int64_t> totals,
                        std::span<const double> exposed, Table<double>& lambda) {
  Ingredients<double> source(rng);
  for (std::size_t k = 0; k < lambda.stride(); k += simd::lanes<double>) {
    const auto shape = prior.shape + __builtin_convertvector(simd::load(&totals[k]), simd::Doubles);
    simd::store(lambda[0] + k, gamma(source, shape) / (prior.rate + simd::load(&exposed[k])));
  }
  std::fill(lambda[0] + lambda.columns(), lambda[0] + lambda.stride(), 0);
}

// Eq. 3, where all factors share one lambda.
inline void draw_shared_lambda(Stream& rng, GammaPrior prior, std::span<const std::int64_t> totals,
                               std::span<const double> exposed, Table<double>& lambda) {
  const double total = std::accumulate(totals.begin(), totals.end(), 0.0);
  const double sum = std::accumulate(exposed.begin(), exposed.end(), 0.0);
  std::fill_n(lambda[0], lambda.columns(), draw_rate(rng, prior, total, sum));
}

// Eq. 7.
inline void draw_c(Stream& rng, const Prior& prior, const Table<double>& weights, State& state) {
  state.c = draw_rate(rng, prior.hyper, state.gamma0, row_sum(weights, 0));
}

}  // namespace gpdpfa::detail
