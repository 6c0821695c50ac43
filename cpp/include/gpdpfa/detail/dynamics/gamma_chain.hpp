// Eqs. 4 and 5: theta of one sequence, for a slab of factors.
#pragma once

#include <array>
#include <cstdint>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/random/rows.hpp"

namespace gpdpfa::detail {

// Without any count, lambda can be all but zero and leave theta to its prior, which overflows.
inline constexpr double largest_theta = 1e100;

struct ChainRequest {
  const Layout& layout;
  const Prior& prior;
  Table<std::int64_t>& counts;  // n[t, k], which the chains clear
  double kept;                  // The share of the latent counts that the sweep kept
  bool frozen;                  // Whether step 0 stays
};

// Each step of a chain waits for the last, so a slab of chains goes through each step together.
// Wide slabs are quicker, but leave threads little to share unless there are many sequences.
inline std::size_t factors_per_slab(const Layout& layout) {
  return layout.sequences().size() >= 32 ? RowDraws::longest : 32;
}

class GammaChain {
 public:
  GammaChain(const ChainRequest& request, State& state, std::size_t sequence, std::size_t slab)
      : request_(request),
        prior_(request.prior),
        state_(state),
        sequence_(sequence),
        steps_(request.layout.sequences()[sequence]),
        first_(slab * factors_per_slab(request.layout)),
        size_(std::min(factors_per_slab(request.layout), state.theta.stride() - first_)) {}

  // Between its two passes theta is integrated out, so nothing else may run there. Its table then
  // holds the customers n[t] + l[t + 1], and `rates` c_t + exposure * lambda - ln(1 - p[t + 1]).
  void draw(Stream& rng, Table<double>& rates) {
    RowDraws draws(rng);
    const bool is_chain = prior_.dynamics != Dynamics::independent;
    if (is_chain) draw_tables_backward(draws, rates);
    if (!is_chain || !request_.frozen) draw_start(rng);
    is_chain ? draw_theta_forward(draws, rates) : draw_independently(draws);
  }

 private:
  static constexpr std::size_t width = simd::lanes<double>;
  using Slab = std::array<double, RowDraws::longest>;

  // Eq. 4.
  void draw_tables_backward(RowDraws& draws, Table<double>& rates) {
    rates.reshape(steps_.end - steps_.begin, size_);
    for (std::size_t t = steps_.observed_end; t-- > steps_.begin;) {
      const double c = state_.c_t[t];
      const double inverse = 1 / c;
      const double* previous = t == steps_.begin ? theta0() : theta(t - 1);
      double* rate = rates[t - steps_.begin];
      for (std::size_t k = 0; k < size_; k += width) {
        const auto evidence = exposed(t, k) + simd::load(&pull_[k]);
        simd::store(rate + k, c + evidence);
        simd::store(&pull_[k], simd::log1p_of_positive(evidence * inverse));
      }
      double* row = theta(t);
      std::int64_t* counts = request_.counts[t] + first_;
      const std::size_t lead = std::min(t, lookahead()) * state_.theta.stride();
      for (std::size_t k = 0, size = size_; k < size; k += width) {
        // Rows are too far apart for the processor to foresee.
        __builtin_prefetch(counts + k - lead);
        __builtin_prefetch(row + k - lead);
        const auto customers = simd::load(&tables_[k]) + take_counts(counts + k);
        simd::store(row + k, customers);
        simd::store(&tables_[k], customers);
      }
      draws.tables({tables_.data(), size_}, previous, prior_.innovation);
    }
  }

  // Step 0 has no observation, not an observed zero: lambda stays out of its rate. Its shape is
  // tiny and its tail matters, so it gets double precision.
  void draw_start(Stream& rng) {
    Ingredients<double> source(rng);
    for (std::size_t k = 0; k < size_; k += width) {
      const auto shape = each(prior_.theta_start, prior_, first_ + k) + simd::load(&tables_[k]);
      const auto pull = simd::load(&pull_[k]);
      simd::store(theta0() + k, gamma(source, shape) / (state_.c0[sequence_] + pull));
    }
  }

  // Eq. 5.
  void draw_theta_forward(RowDraws& draws, const Table<double>& rates) {
    const double* previous = theta0();
    for (std::size_t t = steps_.begin; t < steps_.observed_end; previous = theta(t++)) {
      const double* ahead = theta(std::min(t + lookahead(), steps_.end - 1));
      double* row = theta(t);
      for (std::size_t k = 0; k < size_; k += width) {
        __builtin_prefetch(ahead + k);
        simd::store(row + k, simd::load(row + k) + simd::load(previous + k) +
                                 each(prior_.innovation, prior_, first_ + k));
      }
      draws.gammas({row, size_});
      for (std::size_t k = 0; k < size_; k += width) {
        const auto drawn = simd::load(row + k) / simd::load(rates[t - steps_.begin] + k);
        simd::store(row + k, simd::min(simd::broadcast(largest_theta), drawn));
      }
    }
    // No data bear on the rates after the last observation, and under their prior theta has no
    // finite mean. These steps hold the level, as a forecast does; nothing else depends on them.
    for (std::size_t t = steps_.observed_end; t < steps_.end; previous = theta(t++)) {
      std::copy_n(previous, size_, theta(t));
      draws.gammas({theta(t), size_});
    }
  }

  void draw_independently(RowDraws& draws) {
    for (std::size_t t = steps_.begin; t < steps_.end; ++t) {
      for (std::size_t k = 0; k < size_; k += width) {
        simd::store(theta(t) + k, each(prior_.theta_start, prior_, first_ + k) +
                                      take_counts(request_.counts[t] + first_ + k));
      }
      draws.gammas({theta(t), size_});
      for (std::size_t k = 0; k < size_; k += width) {
        simd::store(theta(t) + k, simd::load(theta(t) + k) / (state_.c_t[t] + exposed(t, k)));
      }
    }
  }

  // What one unit of theta adds to a step's expected count.
  [[nodiscard]] simd::Doubles exposed(std::size_t t, std::size_t k) const {
    const double exposure = request_.kept * request_.layout.data().exposure[t];
    return with_effects(exposure * simd::load(state_.lambda[0] + first_ + k), request_.layout,
                        state_, t, first_ + k);
  }
  [[nodiscard]] std::size_t lookahead() const { return size_ > 32 ? 3 : 8; }
  double* theta(std::size_t t) { return state_.theta[t] + first_; }
  double* theta0() { return state_.theta0[sequence_] + first_; }

  ChainRequest request_;
  const Prior& prior_;
  State& state_;
  std::size_t sequence_;
  Sequence steps_;
  std::size_t first_;
  std::size_t size_;
  alignas(64) Slab tables_{};  // l[t + 1]
  Slab pull_{};                // -ln(1 - p[t + 1])
};

}  // namespace gpdpfa::detail
