// lambda * theta, times any effects, in the form that allocation reads.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/updates/hyperparameters.hpp"

namespace gpdpfa::detail {

// A factor whose weights are all exactly zero can take no count and needs no loadings. The
// others are live, and are packed into slots.
class Slots {
 public:
  Slots() = default;
  // With every factor live.
  explicit Slots(std::size_t n_factors) : factors_(n_factors) {
    std::iota(factors_.begin(), factors_.end(), 0);
    slots_ = factors_;
  }

  [[nodiscard]] const std::vector<Factor>& factors() const { return factors_; }
  [[nodiscard]] std::size_t slot(Factor factor) const { return slots_[factor]; }
  [[nodiscard]] bool is_live(Factor factor) const { return slots_[factor] < factors_.size(); }

 protected:
  std::vector<Factor> factors_;
  std::vector<Factor> slots_;
};

template <class Real>
class StepWeights : public Slots {
 public:
  // Unless it `packs`, each factor up to the last live one keeps its own slot.
  void update(const Layout& layout, const State& state, const ThetaSums& sums, std::size_t threads,
              bool packs = true) {
    choose_live_factors(state, sums, packs);
    const bool is_single = state.theta.is_bare();
    if (!is_single) relative_.reshape(layout.n_steps(), factors_.size());
    if (is_single && relative_.rows() == 0)
      relative_ = Table<Real>::bare_column(layout.n_steps(), 1);
    scale_.resize(layout.n_steps());
    rounded_scale_.resize(layout.n_steps());
    const Runs runs = Runs::of_steps(layout.n_steps());
    parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t /*thread*/) {
      simd::Array<double> strengths(state.theta.stride());
      for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
        scale_[t] =
            layout.data().exposure[t] * (is_single ? strength(layout, state, t, 0)
                                                   : fill_row(layout, state, t, strengths.data()));
        rounded_scale_[t] =
            static_cast<Real>(std::min<double>(scale_[t], std::numeric_limits<Real>::max()));
      }
    });
  }

  [[nodiscard]] std::size_t stride() const { return relative_.stride(); }
  [[nodiscard]] const Real* relative(std::size_t step) const { return relative_[step]; }
  [[nodiscard]] const std::vector<double>& scales() const { return scale_; }
  [[nodiscard]] const Real* rounded_scales() const { return rounded_scale_.data(); }

 private:
  void choose_live_factors(const State& state, const ThetaSums& sums, bool packs) {
    const std::size_t n_factors = state.lambda.columns();
    // Factor 0 always stays, so that a count has somewhere to go if every weight underflows.
    const auto is_dead = [&](std::size_t k) {
      return k > 0 && state.lambda[0][k] * sums.by_factor[k] == 0;
    };
    std::size_t end = n_factors;
    while (is_dead(end - 1)) --end;
    factors_.clear();
    slots_.assign(n_factors, static_cast<Factor>(n_factors));
    for (std::size_t k = 0; k < end; ++k) {
      if (packs && is_dead(k)) continue;
      slots_[k] = static_cast<Factor>(factors_.size());
      factors_.push_back(static_cast<Factor>(k));
      if (slots_[k] == k) n_in_place_ = k + 1;
    }
  }

  // Divides by the step's largest weight, which it returns, so that single precision has room.
  double fill_row(const Layout& layout, const State& state, std::size_t t, double* strengths) {
    const double* lambda = state.lambda[0];
    const double* theta = state.theta[t];
    simd::Doubles peaks{};
    for (std::size_t k = 0; k < state.theta.stride(); k += simd::lanes<double>) {
      const auto values =
          with_effects(simd::load(lambda + k) * simd::load(theta + k), layout, state, t, k);
      simd::store(strengths + k, values);
      peaks = simd::max(peaks, values);
    }
    const double peak = simd::largest(peaks);
    const double inverse = peak > 0 ? 1 / peak : 0;
    Real* row = relative_[t];
    simd::store(row + stride() - simd::lanes<Real>, simd::Vec<Real>{});
    // Most factors are in their own slots, since the burn-in packs them.
    std::size_t slot = 0;
    for (; slot + simd::lanes<double> <= n_in_place_; slot += simd::lanes<double>) {
      simd::store_as(row + slot, simd::load(strengths + slot) * inverse);
    }
    for (; slot < factors_.size(); ++slot)
      row[slot] = static_cast<Real>(strengths[factors_[slot]] * inverse);
    return peak;
  }

  std::size_t n_in_place_ = 0;
  Table<Real> relative_;
  std::vector<double> scale_;
  std::vector<Real> rounded_scale_;
};

}  // namespace gpdpfa::detail
