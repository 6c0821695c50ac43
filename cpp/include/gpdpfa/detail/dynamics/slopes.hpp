// Numeric covariates: z multiplies factor k by exp(beta[k] z[t]). The slopes beta are normal around
// a shared mean, which is standard normal, and their deviation has the prior `spread`.
#pragma once

#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/updates/hyperparameters.hpp"
#include "gpdpfa/detail/updates/metropolis.hpp"

namespace gpdpfa::detail {

// For numeric covariate `which`, and as many factors as a vector holds.
class Slopes {
 public:
  Slopes(const Layout& layout, const Prior& prior, State& state, std::size_t which,
         std::size_t first_factor)
      : layout_(layout),
        prior_(prior),
        state_(state),
        which_(which),
        z_(layout.data().numeric[which]),
        first_(first_factor) {}

  // What the counts say of each slope, as a precision. No move here changes it.
  [[nodiscard]] simd::Doubles information(const Table<std::int64_t>& by_step) const {
    simd::Doubles sum{};
    for (std::size_t t = 0; t < z_.size(); ++t) {
      sum += counts_at(by_step, t, first_) * z_[t] * z_[t];
    }
    return sum;
  }

  // A Metropolis step, given the counts and theta.
  void draw(Stream& rng, const Table<std::int64_t>& by_step, double kept,
            simd::Doubles information) {
    const auto shift = propose_shift(rng, information);
    const auto lambda = kept * state_.lambda.at(0, first_);
    auto log_ratio = change_in_prior(shift);
    for (std::size_t t = 0; t < z_.size(); ++t) {
      const auto level = layout_.data().exposure[t] * lambda * state_.theta.at(t, first_);
      const auto expected = with_effects(level, layout_, state_, t, first_);
      const auto change = change_in_log_effect(t, shift);
      log_ratio += counts_at(by_step, t, first_) * change - expected * (simd::exp(change) - 1);
    }
    add(if_accepted(rng, log_ratio, shift));
  }

  // A Metropolis move in which theta makes up for the slope, so that no rate changes. On large
  // counts the two pin each other, and only this lets the chain's smoothness tell them apart.
  void trade_with_theta(Stream& rng, simd::Doubles information) {
    const auto shift = propose_shift(rng, information);
    const auto log_ratio = change_in_prior(shift) + change_in_chains(shift, state_.c_t);
    trade(if_accepted(rng, log_ratio, shift));
  }

  // Of theta's log density, when it makes up for a shift, and the steps get these rates.
  [[nodiscard]] simd::Doubles change_in_chains(simd::Doubles shift,
                                               std::span<const double> new_rates) const {
    const auto link = [&](simd::Doubles from, simd::Doubles to, double rate) {
      const auto shape = prior_.dynamics == Dynamics::independent
                             ? simd::broadcast(prior_.theta_start)
                             : from + prior_.innovation;
      return log_gamma_density(shape, rate * to);
    };
    simd::Doubles change{};
    for (std::size_t i = 0; i < layout_.sequences().size(); ++i) {
      const Sequence steps = layout_.sequences()[i];
      auto previous = state_.theta0.at(i, first_);
      auto new_previous = previous;
      for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
        const auto theta = state_.theta.at(t, first_);
        const auto new_theta = traded_theta(t, shift);
        change +=
            link(new_previous, new_theta, new_rates[t]) - link(previous, theta, state_.c_t[t]);
        previous = theta;
        new_previous = new_theta;
      }
    }
    return change;
  }

  void trade(simd::Doubles shift) {
    for (const Sequence steps : layout_.sequences()) {
      for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
        state_.theta.put(t, first_, traded_theta(t, shift));
      }
    }
    add(shift);
  }

 private:
  // The posterior's width is not known, so strides range from the counts' limit up to the prior's.
  simd::Doubles propose_shift(Stream& rng, simd::Doubles information) const {
    const double precision = state_.slope_precisions[which_];
    const auto narrowing = simd::exp(rng.uniforms() * simd::log1p(information / precision) / -2);
    return propose_multiple(rng, 2 / std::sqrt(precision) * narrowing).logarithm;
  }

  static simd::Doubles if_accepted(Stream& rng, simd::Doubles log_ratio, simd::Doubles shift) {
    return simd::log(rng.uniforms()) < log_ratio ? shift : simd::Doubles{};
  }

  [[nodiscard]] simd::Doubles change_in_prior(simd::Doubles shift) const {
    const auto deviation = state_.slopes.at(which_, first_) - state_.slope_means[which_];
    return -state_.slope_precisions[which_] * shift * (deviation + shift / 2);
  }

  [[nodiscard]] simd::Doubles change_in_log_effect(std::size_t t, simd::Doubles shift) const {
    const auto sum = sum_of_slopes(layout_, state_, t, first_);
    return bounded_log_effect(sum + shift * z_[t]) - bounded_log_effect(sum);
  }

  [[nodiscard]] simd::Doubles traded_theta(std::size_t t, simd::Doubles shift) const {
    return state_.theta.at(t, first_) * simd::exp(-change_in_log_effect(t, shift));
  }

  void add(simd::Doubles shift) {
    const auto slopes = state_.slopes.at(which_, first_) + shift;
    state_.slopes.put(which_, first_, is_factor(prior_, first_) ? slopes : simd::Doubles{});
  }

  const Layout& layout_;
  const Prior& prior_;
  State& state_;
  std::size_t which_;
  std::span<const double> z_;
  std::size_t first_;
};

// Calls body(slopes, group) for each vector of factors.
inline void for_each_slopes(const Layout& layout, const Prior& prior, std::size_t which,
                            std::size_t threads, State& state, auto body) {
  parallel_for(state.lambda.stride() / simd::lanes<double>, threads,
               [&](std::size_t group, std::size_t) {
                 body(Slopes(layout, prior, state, which, group * simd::lanes<double>), group);
               });
}

// The steps' rates c_t once they make up for a shift of all slopes. A shared rate cannot.
inline std::vector<double> traded_rates(const Layout& layout, const Prior& prior,
                                        const State& state, std::size_t which, double shift) {
  std::vector<double> rates = state.c_t;
  if (prior.dynamics == Dynamics::shared) return rates;
  const std::vector<double>& z = layout.data().numeric[which];
  for (const Sequence steps : layout.sequences()) {
    for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
      const bool inherits = t > steps.begin && prior.dynamics != Dynamics::independent;
      rates[t] *= std::exp(shift * (z[t] - (inherits ? z[t - 1] : 0)));
    }
  }
  return rates;
}

// The trade for all slopes and their mean at once, in which c_t takes part. Otherwise c_t would
// keep whatever it took, at the start, of an effect that all factors share.
inline void trade_together(Stream& rng, const Layout& layout, const Prior& prior, std::size_t which,
                           double information, std::size_t threads, State& state) {
  const double stride = std::pow(1 + information, -rng.uniform() / 2);
  const double shift = propose_multiple(rng, simd::broadcast(stride)).logarithm[0];
  const std::vector<double> rates = traded_rates(layout, prior, state, which, shift);

  double log_ratio = -shift * (state.slope_means[which] + shift / 2);
  const GammaPrior rate_prior = step_rate_prior(prior, state);
  for (std::size_t t = 0; t < rates.size(); ++t) {
    log_ratio += rate_prior.shape * std::log(rates[t] / state.c_t[t]) -
                 rate_prior.rate * (rates[t] - state.c_t[t]);
  }
  std::vector<double> changes(state.lambda.stride() / simd::lanes<double>);
  for_each_slopes(layout, prior, which, threads, state, [&](Slopes slopes, std::size_t group) {
    changes[group] = simd::sum(slopes.change_in_chains(simd::broadcast(shift), rates));
  });
  log_ratio = std::accumulate(changes.begin(), changes.end(), log_ratio);
  if (!(std::log(rng.uniform()) < log_ratio)) return;

  for_each_slopes(layout, prior, which, threads, state,
                  [&](Slopes slopes, std::size_t) { slopes.trade(simd::broadcast(shift)); });
  state.slope_means[which] += shift;
  state.c_t = rates;
}

inline void draw_slope_mean_and_precision(Stream& rng, const Prior& prior, std::size_t which,
                                          State& state) {
  const std::span slopes(state.slopes[which], prior.n_factors);
  const auto n_factors = static_cast<double>(prior.n_factors);
  double& mean = state.slope_means[which];
  double& precision = state.slope_precisions[which];

  const double information = 1 + n_factors * precision;
  const double sum = std::accumulate(slopes.begin(), slopes.end(), 0.0);
  const double noise = Ingredients<double>(rng).normal()[0];
  mean = precision * sum / information + noise / std::sqrt(information);

  double squares = 0;
  for (const double slope : slopes) squares += (slope - mean) * (slope - mean);
  precision = draw_shape(rng, prior.spread, precision,
                         [&](double a) { return (n_factors * std::log(a) - a * squares) / 2; });
}

// The chains must be drawn next.
inline void draw_slopes(Key key, const Layout& layout, const Prior& prior,
                        const Table<std::int64_t>& by_step, double kept, std::size_t threads,
                        State& state) {
  for (std::size_t j = 0; j < layout.data().numeric.size(); ++j) {
    std::vector<double> by_group(state.lambda.stride() / simd::lanes<double>);
    for_each_slopes(layout, prior, j, threads, state, [&](Slopes slopes, std::size_t group) {
      Stream rng(key / j / group);
      const auto information = slopes.information(by_step);
      slopes.draw(rng, by_step, kept, information);
      slopes.trade_with_theta(rng, information);
      by_group[group] = simd::sum(information);
    });
    Stream rng(key / j);
    const double information = std::accumulate(by_group.begin(), by_group.end(), 0.0);
    trade_together(rng, layout, prior, j, information, threads, state);
    draw_slope_mean_and_precision(rng, prior, j, state);
  }
}

}  // namespace gpdpfa::detail
