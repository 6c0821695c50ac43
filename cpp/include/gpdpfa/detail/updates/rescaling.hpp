// A Metropolis move from (lambda, theta) to (lambda / s, s theta), which changes no rate.
//
// That split sets how smooth a factor is. Gibbs steps alone move it by about one part in the
// square root of the factor's count, so on large counts it would stay where it started.
#pragma once

#include <cmath>
#include <limits>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/updates/metropolis.hpp"

namespace gpdpfa::detail {

// For as many factors as a vector holds. Theta after a factor's last count may have underflowed,
// so it is integrated out: the chains must be drawn next.
class Rescaling {
 public:
  Rescaling(const Layout& layout, const Prior& prior, State& state, std::size_t first_factor,
            double kept)
      : layout_(layout),
        prior_(prior),
        state_(state),
        first_(first_factor),
        kept_(kept),
        lambda_(simd::load(state.lambda[0] + first_factor)) {}

  void attempt(Stream& rng, const Table<std::int64_t>& counts, GammaPrior lambda_prior) {
    // Strides range from the posterior's width, about 1 / sqrt(steps), up to 1.
    const double log_width = -std::log(static_cast<double>(layout_.n_steps())) / 2;
    const Multiple proposed = propose_multiple(rng, simd::exp(rng.uniforms() * log_width));
    log_s_ = proposed.logarithm;
    s_ = proposed.value;

    auto log_ratio = -lambda_prior.shape * log_s_ - lambda_prior.rate * lambda_ * (1 / s_ - 1);
    for (std::size_t i = 0; i < layout_.sequences().size(); ++i) log_ratio += change_in(i, counts);
    const auto s = accept(rng, log_ratio, s_);

    if (!simd::any((s != 1) & is_factor(prior_, first_))) return;
    simd::store(state_.lambda[0] + first_, lambda_ / s);
    for (Table<double>* table : {&state_.theta0, &state_.theta}) {
      for (std::size_t row = 0; row < table->rows(); ++row) {
        table->put(row, first_, s * at(*table, row));
      }
    }
  }

 private:
  // Of the log density of one sequence's chain, with the Jacobian.
  simd::Doubles change_in(std::size_t sequence, const Table<std::int64_t>& counts) const {
    const Sequence steps = layout_.sequences()[sequence];
    const auto theta0 = at(state_.theta0, sequence);
    auto change = prior_.theta_start * log_s_ - state_.c0[sequence] * theta0 * (s_ - 1);
    simd::Doubles pull{};  // As in the backward pass, at the present and the proposed lambda
    simd::Doubles new_pull{};
    const auto factors = is_factor(prior_, first_);
    auto in_tail = factors;
    for (std::size_t t = steps.observed_end; t-- > steps.begin;) {
      if (state_.theta.is_bare() && !simd::any(in_tail)) {
        for (; t >= steps.begin + simd::lanes<double>; t -= simd::lanes<double>) {
          change[0] += change_in_bare_steps(t + 1 - simd::lanes<double>);
        }
      }
      const std::size_t ahead = t - std::min<std::size_t>(t, 8);
      __builtin_prefetch(state_.theta[ahead] + first_);
      const auto theta = at(state_.theta, t);
      if (simd::any(in_tail)) {
        __builtin_prefetch(counts[ahead] + first_);
        const auto has_count = counts.at(t, first_) > 0;
        change += (in_tail & has_count) ? theta * (pull - s_ * new_pull) : simd::Doubles{};
        in_tail &= ~has_count;
        const auto exposed =
            with_effects(kept_ * layout_.data().exposure[t] * lambda_, layout_, state_, t, first_);
        const double inverse = 1 / state_.c_t[t];
        pull = simd::log1p_of_positive((exposed + pull) * inverse);
        new_pull = simd::log1p_of_positive((exposed * (1 / s_) + new_pull) * inverse);
        change += in_tail ? prior_.innovation * (pull - new_pull) : simd::Doubles{};
      }
      if (simd::any(factors & ~in_tail)) {
        const auto previous = t == steps.begin ? theta0 : at(state_.theta, t - 1);
        change += in_tail ? simd::Doubles{}
                          : change_in_step(previous, state_.c_t[t] * theta, {log_s_, s_});
      }
    }
    return change + (in_tail ? theta0 * (pull - s_ * new_pull) : simd::Doubles{});
  }

  // A single chain fills the lanes with steps.
  [[nodiscard]] double change_in_bare_steps(std::size_t first) const {
    const auto x = simd::load(&state_.c_t[first]) * simd::load(state_.theta[first]);
    return simd::sum(change_in_step(simd::load(state_.theta[first - 1]), x,
                                    {simd::broadcast(log_s_[0]), simd::broadcast(s_[0])}));
  }

  // x = c_t theta[t] is Gam(previous + innovation, 1).
  [[nodiscard]] simd::Doubles change_in_step(simd::Doubles previous, simd::Doubles x,
                                             const Multiple& s) const {
    const auto shape = previous + prior_.innovation;
    const auto new_shape = s.value * previous + prior_.innovation;
    const auto change = (s.value - 1) * (previous * simd::log(x) - x) + new_shape * s.logarithm -
                        simd::lgamma(new_shape) + simd::lgamma(shape);
    // Where an underflow hides the density, the move is refused in both directions.
    const auto hidden = (shape == 0) | ((x == 0) & (previous > 1e-12));
    return hidden ? simd::broadcast(-std::numeric_limits<double>::infinity()) : change;
  }

  [[nodiscard]] simd::Doubles at(const Table<double>& table, std::size_t row) const {
    return table.at(row, first_);
  }

  const Layout& layout_;
  const Prior& prior_;
  State& state_;
  std::size_t first_;
  double kept_;
  simd::Doubles lambda_;
  simd::Doubles s_{};
  simd::Doubles log_s_{};
};

}  // namespace gpdpfa::detail
