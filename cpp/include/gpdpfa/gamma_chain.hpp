// Eqs. 4 and 5: theta of one sequence, for a slab of factors.
#pragma once

#include <array>
#include <cstdint>

#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"
#include "gpdpfa/state.hpp"

namespace gpdpfa {

// Each step of a chain waits for the last, so this many chains go through each step together.
inline constexpr std::size_t factors_per_slab = 16;

class GammaChain {
 public:
  // `kept` is the share of the latent counts that the sweep kept.
  GammaChain(const Layout& layout, const Prior& prior, State& state, std::size_t sequence,
             std::size_t first_factor, double kept)
      : layout_(layout),
        prior_(prior),
        state_(state),
        sequence_(sequence),
        steps_(layout.sequences()[sequence]),
        first_(first_factor),
        size_(std::min(factors_per_slab, state.theta.stride() - first_factor)),
        kept_(kept) {}

  // Between its two passes theta is integrated out, so nothing else may run there. Its table
  // then holds the customers n[t] + l[t + 1], and `rates` c_t + exposure * lambda - ln(1 - p[t +
  // 1]).
  void draw(Stream& rng, const Table<std::int64_t>& counts, bool keep_start, Table<double>& rates) {
    Ingredients<double> source(rng);
    if (prior_.dynamics == Dynamics::independent) return draw_independently(source, counts);
    rates.reshape(steps_.end - steps_.begin, size_);
    draw_tables_backward(rng, counts, rates);
    if (!keep_start) draw_start(source);
    draw_theta_forward(source, rates);
  }

 private:
  static constexpr std::size_t width = simd::lanes<double>;
  static constexpr std::size_t lookahead = 12;
  using Slab = std::array<double, factors_per_slab>;

  // Eq. 4.
  void draw_tables_backward(Stream& rng, const Table<std::int64_t>& counts, Table<double>& rates) {
    for (std::size_t t = steps_.observed_end; t-- > steps_.begin;) {
      if (t >= lookahead) prefetch(counts[t - lookahead] + first_, theta(t - lookahead));
      const double inverse = 1 / state_.c_t[t];
      unsigned busy = 0;
      for (std::size_t k = 0; k < size_; k += width) {
        const auto customers = simd::load(&tables_[k]) + counts_at(counts, t, first_ + k);
        const auto evidence = exposed(t, k) + simd::load(&pull_[k]);
        simd::store(theta(t) + k, customers);
        simd::store(rates[t - steps_.begin] + k, state_.c_t[t] + evidence);
        simd::store(&tables_[k], customers);
        busy |= simd::bits(customers > (prior_.innovation > 0 ? 0.0 : 1.0)) << k;
        // With one rate and one exposure, the pull soon stops changing.
        if (!simd::any(evidence * inverse != simd::load(&ratio_[k]))) continue;
        simd::store(&ratio_[k], evidence * inverse);
        simd::store(&pull_[k], log1p_of_positive(evidence * inverse));
      }
      const double* previous = t == steps_.begin ? theta0() : theta(t - 1);
      simd::for_each_lane(
          busy, [&](std::size_t k) { tables_[k] = draw_tables(rng, tables_[k], previous[k]); });
    }
  }

  // Most factors have a tiny lambda, for which three terms are exact.
  static simd::Doubles log1p_of_positive(simd::Doubles x) {
    return simd::any(x > 1e-5) ? simd::log1p(x) : x * (1 - x * (0.5 - x * (1.0 / 3)));
  }

  // The tables that theta, rather than the innovation, accounts for.
  double draw_tables(Stream& rng, double customers, double previous) const {
    const double shape = previous + prior_.innovation;
    const std::int64_t opened = crt(rng, static_cast<std::int64_t>(customers), shape);
    return static_cast<double>(prior_.innovation > 0 ? binomial(rng, opened, previous / shape)
                                                     : opened);
  }

  // Step 0 has no observation, not an observed zero: lambda stays out of its rate.
  void draw_start(Ingredients<double>& source) {
    for (std::size_t k = 0; k < size_; k += width) {
      const auto shape = each(prior_.theta_start, prior_, first_ + k) + simd::load(&tables_[k]);
      const auto pull = simd::load(&pull_[k]);
      simd::store(theta0() + k, gamma(source, shape) / (state_.c0[sequence_] + pull));
    }
  }

  // Eq. 5.
  void draw_theta_forward(Ingredients<double>& source, const Table<double>& rates) {
    const double* previous = theta0();
    for (std::size_t t = steps_.begin; t < steps_.observed_end; previous = theta(t++)) {
      if (t + lookahead < steps_.end) prefetch(theta(t + lookahead));
      double* row = theta(t);
      for (std::size_t k = 0; k < size_; k += width) {
        simd::store(row + k, simd::load(row + k) + simd::load(previous + k) +
                                 each(prior_.innovation, prior_, first_ + k));
      }
      gammas_in_place(source, {row, size_});
      for (std::size_t k = 0; k < size_; k += width) {
        simd::store(row + k, simd::load(row + k) * (1 / simd::load(rates[t - steps_.begin] + k)));
      }
    }
    // No data bear on the rates after the last observation, and under their prior theta has no
    // finite mean. These steps hold the level, as a forecast does; nothing else depends on them.
    for (std::size_t t = steps_.observed_end; t < steps_.end; previous = theta(t++)) {
      std::copy_n(previous, size_, theta(t));
      gammas_in_place(source, {theta(t), size_});
    }
  }

  void draw_independently(Ingredients<double>& source, const Table<std::int64_t>& counts) {
    draw_start(source);
    for (std::size_t t = steps_.begin; t < steps_.end; ++t) {
      for (std::size_t k = 0; k < size_; k += width) {
        const auto shape =
            each(prior_.theta_start, prior_, first_ + k) + counts_at(counts, t, first_ + k);
        simd::store(theta(t) + k, gamma(source, shape) / (state_.c_t[t] + exposed(t, k)));
      }
    }
  }

  // What one unit of theta adds to a step's expected count.
  [[nodiscard]] simd::Doubles exposed(std::size_t t, std::size_t k) const {
    const auto lambda = simd::load(state_.lambda[0] + first_ + k);
    return with_effects(kept_ * layout_.data().exposure[t] * lambda, layout_, state_, t,
                        first_ + k);
  }
  // Rows are too far apart for the processor to foresee.
  void prefetch(const auto*... rows) const {
    for (const std::size_t k : {std::size_t{0}, size_ / 2, size_ - 1})
      (__builtin_prefetch(rows + k), ...);
  }
  double* theta(std::size_t t) { return state_.theta[t] + first_; }
  double* theta0() { return state_.theta0[sequence_] + first_; }

  const Layout& layout_;
  const Prior& prior_;
  State& state_;
  std::size_t sequence_;
  Sequence steps_;
  std::size_t first_;
  std::size_t size_;
  double kept_;
  Slab tables_{};  // l[t + 1]
  Slab pull_{};    // -ln(1 - p[t + 1]), which is log1p(ratio_)
  Slab ratio_{};
};

}  // namespace gpdpfa
