// Seasons and covariates: each level of each multiplies a factor's rate by s ~ Gam(a, a).
#pragma once

#include <cmath>
#include <span>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/updates/metropolis.hpp"

namespace gpdpfa::detail {

// For covariate `which`, and as many factors as a vector holds.
class Effects {
 public:
  Effects(const Layout& layout, const Prior& prior, State& state, std::size_t which,
          std::size_t first_factor)
      : layout_(layout),
        prior_(prior),
        state_(state),
        which_(which),
        levels_(layout.data().covariates[which]),
        first_row_(layout.first_effect(which)),
        first_(first_factor),
        shape_(state.effect_shapes[which]) {}

  // By level: the factors' counts, and what they would expect without this effect.
  void sum_evidence(const Table<std::int64_t>& by_step, double kept, Table<double>& counts,
                    Table<double>& expected) const {
    const auto lambda = kept * at(state_.lambda, 0);
    for (std::size_t t = 0; t < layout_.n_steps(); ++t) {
      auto rate = layout_.data().exposure[t] * lambda * at(state_.theta, t);
      const auto rows = layout_.effect_rows(t);
      for (std::size_t j = 0; j < rows.size(); ++j) {
        if (j != which_) rate *= at(state_.effects, rows[j]);
      }
      rate = with_slopes(rate, layout_, state_, t, first_);
      const auto level = static_cast<std::size_t>(levels_.of[t]);
      simd::store(expected[level] + first_, at(expected, level) + rate);
      simd::store(counts[level] + first_, at(counts, level) + counts_at(by_step, t, first_));
    }
  }

  void draw(Stream& rng, const Table<double>& counts, const Table<double>& expected) {
    Ingredients<double> source(rng);
    for (std::size_t level = 0; level < levels_.n_levels; ++level) {
      const auto s = gamma(source, shape_ + at(counts, level)) / (shape_ + at(expected, level));
      simd::store(effect(level), is_factor(prior_, first_) ? s : simd::Doubles{});
    }
  }

  // A Metropolis move to (u s, lambda / u) for all levels, which changes no rate.
  void trade_with_lambda(Stream& rng, GammaPrior lambda_prior) {
    const double shape = shape_ * static_cast<double>(levels_.n_levels);
    simd::Doubles sum{};
    for (std::size_t level = 0; level < levels_.n_levels; ++level) sum += simd::load(effect(level));
    const auto [log_u, u] = propose_multiple(rng, simd::broadcast(2 / std::sqrt(shape + 4)));
    const auto lambda = at(state_.lambda, 0);
    const auto log_ratio = (shape - lambda_prior.shape) * log_u - shape_ * sum * (u - 1) -
                           lambda_prior.rate * lambda * (1 / u - 1);
    const auto taken = accept(rng, log_ratio, u);
    simd::store(state_.lambda[0] + first_, lambda / taken);
    for (std::size_t level = 0; level < levels_.n_levels; ++level) {
      simd::store(effect(level), simd::load(effect(level)) * taken);
    }
  }

  // The same to (u s, theta / u), a level at a time. On large counts s and theta pin each other,
  // and only this lets the chain's smoothness say which of them a pattern belongs to.
  void trade_with_theta(Stream& rng) {
    std::vector<std::vector<Place>> by_level(levels_.n_levels);
    for (std::size_t i = 0; i < layout_.sequences().size(); ++i) {
      const Sequence steps = layout_.sequences()[i];
      for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
        by_level[static_cast<std::size_t>(levels_.of[t])].push_back({i, t});
      }
    }
    for (std::size_t level = 0; level < by_level.size(); ++level) {
      const auto s = simd::load(effect(level));
      auto precision = simd::broadcast(4 + shape_);
      for (const Place place : by_level[level]) precision += 2 * s * at(state_.theta, place.t);
      const auto [log_u, u] = propose_multiple(rng, 2 / simd::sqrt(precision));
      auto log_ratio = shape_ * (log_u - s * (u - 1));
      for (const Place place : by_level[level]) log_ratio += change_around(place, 1 / u);
      const auto taken = accept(rng, log_ratio, u);
      simd::store(effect(level), s * taken);
      for (const Place place : by_level[level]) {
        state_.theta.put(place.t, first_, at(state_.theta, place.t) / taken);
      }
    }
  }

 private:
  struct Place {
    std::size_t sequence;
    std::size_t t;
  };

  // In the chain's links into a step and out of it, when its level's theta is multiplied.
  [[nodiscard]] simd::Doubles change_around(Place place, simd::Doubles by) const {
    const auto [sequence, t] = place;
    const Sequence steps = layout_.sequences()[sequence];
    const auto link = [&](simd::Doubles from, simd::Doubles to, std::size_t step) {
      return log_gamma_density(from + prior_.innovation, state_.c_t[step] * to);
    };
    const auto theta = at(state_.theta, t);
    const auto before = t == steps.begin ? at(state_.theta0, sequence) : at(state_.theta, t - 1);
    const bool together = t > steps.begin && levels_.of[t - 1] == levels_.of[t];
    auto change = link(together ? by * before : before, by * theta, t) - link(before, theta, t);
    if (t + 1 < steps.observed_end && levels_.of[t + 1] != levels_.of[t]) {
      const auto after = at(state_.theta, t + 1);
      change += link(by * theta, after, t + 1) - link(theta, after, t + 1);
    }
    return change;
  }

  [[nodiscard]] simd::Doubles at(const Table<double>& table, std::size_t row) const {
    return table.at(row, first_);
  }
  double* effect(std::size_t level) { return state_.effects[first_row_ + level] + first_; }

  const Layout& layout_;
  const Prior& prior_;
  State& state_;
  std::size_t which_;
  const Categories& levels_;
  std::size_t first_row_;
  std::size_t first_;
  double shape_;
};

// Each covariate's a, with its effects integrated out, and then those effects. `lambda_prior` is
// empty if lambda is pinned. The chains must be drawn next.
inline void draw_effects(Key key, const Layout& layout, const Prior& prior,
                         const Table<std::int64_t>& by_step, double kept,
                         std::optional<GammaPrior> lambda_prior, std::size_t threads,
                         State& state) {
  const std::size_t n_covariates = layout.data().covariates.size();
  for (std::size_t j = 0; j < n_covariates; ++j) {
    const auto for_each_group = [&](auto body) {
      parallel_for(state.lambda.stride() / simd::lanes<double>, threads,
                   [&](std::size_t group, std::size_t) {
                     body(Effects(layout, prior, state, j, group * simd::lanes<double>), group);
                   });
    };
    Table<double> counts(layout.data().covariates[j].n_levels, prior.n_factors);
    Table<double> expected = counts;
    for_each_group([&](Effects effects, std::size_t) {
      effects.sum_evidence(by_step, kept, counts, expected);
    });

    Stream shape_rng(key / j);
    state.effect_shapes[j] = draw_shape(
        shape_rng, prior.spread, state.effect_shapes[j],
        [&](double a) { return log_gamma_evidence({a, a}, counts.cells(), expected.cells()); });

    const bool trades = prior.dynamics != Dynamics::independent && state.sweeps % 4 == 0 &&
                        state.sweeps / 4 % n_covariates == j;
    for_each_group([&](Effects effects, std::size_t group) {
      Stream rng(key / j / group);
      effects.draw(rng, counts, expected);
      if (lambda_prior) effects.trade_with_lambda(rng, *lambda_prior);
      if (trades) effects.trade_with_theta(rng);
    });
  }
}

}  // namespace gpdpfa::detail
