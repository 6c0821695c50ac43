// Eqs. 4 and 5: theta of one sequence, for as many factors as a vector holds.
#pragma once

#include <cstdint>

#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"
#include "gpdpfa/state.hpp"

namespace gpdpfa {

// What the backward pass leaves at a step for the forward pass.
struct ChainMessage {
  simd::Doubles customers;  // n[t] + l[t + 1]
  simd::Doubles rate;       // c_t + exposure * lambda - ln(1 - p[t + 1])
};

class GammaChain {
 public:
  GammaChain(const Layout& layout, const Prior& prior, State& state, std::size_t sequence,
             std::size_t first_factor)
      : prior_(prior),
        exposure_(layout.data().exposure),
        state_(state),
        sequence_(sequence),
        steps_(layout.sequences()[sequence]),
        first_(first_factor),
        lambda_(simd::load(state.lambda[0] + first_factor)) {
    const auto factor = static_cast<double>(first_) + simd::lane_numbers<double>();
    const auto real = factor < static_cast<double>(prior.n_factors);
    theta_start_ = real ? simd::broadcast(prior.theta_start) : simd::Doubles{};
    innovation_ = real ? simd::broadcast(prior.innovation) : simd::Doubles{};
  }

  // Between its two passes theta is integrated out, so nothing else may run there.
  void draw(Stream& rng, const Table<std::int64_t>& counts, bool keep_start,
            simd::Array<ChainMessage>& messages) {
    Ingredients<double> source(rng);
    if (prior_.dynamics == Dynamics::independent) return draw_independently(source, counts);
    if (messages.size() < steps_.end - steps_.begin) messages.resize(steps_.end - steps_.begin);
    const ChainMessage start = draw_tables_backward(rng, counts, messages);
    if (!keep_start) {
      simd::store(theta0(), gamma(source, theta_start_ + start.customers) / start.rate);
    }
    draw_theta_forward(source, messages);
  }

 private:
  static constexpr std::size_t lookahead = 8;

  // Eq. 4. Returns the message for step 0.
  ChainMessage draw_tables_backward(Stream& rng, const Table<std::int64_t>& counts,
                                    simd::Array<ChainMessage>& messages) {
    simd::Doubles tables{};
    simd::Doubles pull{};  // -ln(1 - p[t + 1])
    for (std::size_t t = steps_.observed_end; t-- > steps_.begin;) {
      if (t >= lookahead) {  // Rows are too far apart for the processor to foresee.
        __builtin_prefetch(counts[t - lookahead] + first_);
        __builtin_prefetch(theta(t - lookahead), 1);
      }
      const auto customers = tables + counts_at(counts, t);
      const auto evidence = exposure_[t] * lambda_ + pull;
      messages[t - steps_.begin] = {customers, state_.c_t[t] + evidence};
      pull = simd::log1p(evidence * (1 / state_.c_t[t]));
      tables = draw_tables(rng, customers, t == steps_.begin ? theta0() : theta(t - 1));
    }
    // Step 0 has no observation, not an observed zero: lambda stays out of its rate.
    return {tables, state_.c0[sequence_] + pull};
  }

  // The tables that theta, rather than the innovation, accounts for.
  simd::Doubles draw_tables(Stream& rng, simd::Doubles customers, const double* previous) const {
    const bool innovates = prior_.innovation > 0;
    simd::Doubles tables = customers;
    for (unsigned busy = simd::bits(customers > (innovates ? 0.0 : 1.0)); busy != 0;
         busy &= busy - 1) {
      const int lane = std::countr_zero(busy);
      const double shape = previous[lane] + prior_.innovation;
      std::int64_t opened = crt(rng, static_cast<std::int64_t>(customers[lane]), shape);
      if (innovates) opened = binomial(rng, opened, previous[lane] / shape);
      tables = simd::lane_numbers<double>() == static_cast<double>(lane)
                   ? simd::broadcast(static_cast<double>(opened))
                   : tables;
    }
    return tables;
  }

  // Eq. 5.
  void draw_theta_forward(Ingredients<double>& source, const simd::Array<ChainMessage>& messages) {
    auto current = simd::load(theta0());
    for (std::size_t t = steps_.begin; t < steps_.observed_end; ++t) {
      const ChainMessage& message = messages[t - steps_.begin];
      const auto shape = current + innovation_ + message.customers;
      current = simd::any(shape > 0) ? gamma(source, shape) * (1 / message.rate) : shape;
      simd::store(theta(t), current);
    }
    // No data bear on the rates after the last observation, and under their prior theta has no
    // finite mean. These steps hold the level, as a forecast does; nothing else depends on them.
    for (std::size_t t = steps_.observed_end; t < steps_.end; ++t) {
      simd::store(theta(t), current = gamma(source, current));
    }
  }

  void draw_independently(Ingredients<double>& source, const Table<std::int64_t>& counts) {
    simd::store(theta0(), gamma(source, theta_start_) / state_.c0[sequence_]);
    for (std::size_t t = steps_.begin; t < steps_.end; ++t) {
      const auto rate = state_.c_t[t] + exposure_[t] * lambda_;
      simd::store(theta(t), gamma(source, theta_start_ + counts_at(counts, t)) / rate);
    }
  }

  [[nodiscard]] simd::Doubles counts_at(const Table<std::int64_t>& counts, std::size_t t) const {
    return __builtin_convertvector(simd::load(counts[t] + first_), simd::Doubles);
  }
  double* theta(std::size_t t) { return state_.theta[t] + first_; }
  double* theta0() { return state_.theta0[sequence_] + first_; }

  const Prior& prior_;
  const std::vector<double>& exposure_;
  State& state_;
  std::size_t sequence_;
  Sequence steps_;
  std::size_t first_;
  simd::Doubles lambda_;
  simd::Doubles theta_start_{};
  simd::Doubles innovation_{};
};

}  // namespace gpdpfa
