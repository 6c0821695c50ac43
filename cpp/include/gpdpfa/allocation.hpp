// Eqs. 1 and 9: the latent count of each stored cell, and its division among the factors.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <span>

#include "gpdpfa/likelihood.hpp"
#include "gpdpfa/random/binomial.hpp"
#include "gpdpfa/random/categorical.hpp"
#include "gpdpfa/step_weights.hpp"
#include "gpdpfa/tally.hpp"

namespace gpdpfa {

// One thread's workspace.
template <class Likelihood, class Real>
class Allocator {
 public:
  void begin_block(const StepWeights<Real>& weights, bool measure) {
    weights_ = &weights;
    rows_ = weights.stride() / width;
    storage_.resize(batch * (rows_ + 1));
    ones_.assign(weights.stride(), 0);
    std::fill_n(ones_.begin(), weights.factors().size(), Real{1});
    leftover_.resize(weights.stride());
    tape_.discard();
    measure_ = measure;
    log_odds_ = simd::Doubles{};
  }

  // The cells of a feature go in batches, stage by stage, so that their latencies overlap.
  void allocate_feature(Stream& rng, const Real* phi, std::span<const std::int32_t> steps,
                        std::span<const std::int64_t> observed, Tally<Real>& tally) {
    for (std::size_t first = 0; first < steps.size(); first += batch) {
      const std::size_t size = std::min(batch, steps.size() - first);
      for (std::size_t i = 0; i < size; ++i) {
        const auto t = static_cast<std::size_t>(steps[first + i]);
        rates_[i] = weights_->scale(t) * cell(i).weigh(phi, weights_->relative(t));
      }
      if (measure_) add_log_odds(observed.subspan(first, size));
      for (std::size_t i = 0; i < size; ++i) {
        const std::int64_t seen = observed[first + i];
        const std::int64_t count = seen == missing_count
                                       ? poisson(rng, rates_[i])
                                       : Likelihood::latent_count(rng, seen, rates_[i]);
        divide(rng, cell(i), phi, steps[first + i], count, tally);
      }
    }
    tally.end_feature();
  }

  // What the block's cells add to the log-likelihood of a matrix of zeros, factorials aside.
  [[nodiscard]] double log_odds() const { return simd::sum(log_odds_); }

 private:
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr std::size_t batch = 16;
  // A binomial costs about as much as this many tokens.
  static constexpr std::int64_t tokens_per_binomial = 24;
  static constexpr std::int64_t most_tokens = 16 * tokens_per_binomial;

  Categorical<Real> cell(std::size_t i) { return {&storage_[i * (rows_ + 1)], rows_}; }

  void divide(Stream& rng, Categorical<Real> odds, const Real* phi, std::int32_t step,
              std::int64_t count, Tally<Real>& tally) {
    if (weights_->factors().size() == 1) return tally.add(step, 0, count);
    if (count > most_tokens || !is_usable(odds.total())) [[unlikely]] {
      count = peel_heavy_factors(rng, odds, phi, step, count, tally);
    }
    for (; count > 0; count -= std::int64_t{width}) {
      const std::size_t tokens = std::min(static_cast<std::size_t>(count), width);
      tally.add_tokens(step, odds.draw(rng, tape_, tokens), tokens);
    }
  }

  // Gives each factor that expects many tokens a binomial share. Leaves `odds` on the other
  // factors, and returns what remains for them.
  [[gnu::noinline]] std::int64_t peel_heavy_factors(Stream& rng, Categorical<Real> odds,
                                                    const Real* phi, std::int32_t step,
                                                    std::int64_t count, Tally<Real>& tally) {
    const Real* by_step = weights_->relative(static_cast<std::size_t>(step));
    // If every product underflows, the step's weights decide, and failing those, chance alone.
    if (!is_usable(odds.total())) phi = ones_.data();
    if (!is_usable(odds.weigh(phi, by_step))) odds.weigh(phi, by_step = ones_.data());

    const double heavy = static_cast<double>(odds.total()) * tokens_per_binomial /
                         static_cast<double>(std::max<std::int64_t>(count, 1));
    heavy_.clear();
    for (std::size_t slot = 0; slot < leftover_.size(); ++slot) {
      leftover_[slot] = phi[slot] * by_step[slot];
      if (leftover_[slot] > heavy) heavy_.push_back({slot, std::exchange(leftover_[slot], 0), 0});
    }
    // Tails are summed, never subtracted, so the last factor's share is exactly what is left.
    const Real light = odds.weigh(leftover_.data(), ones_.data());
    double tail = is_usable(light) ? light : 0;
    for (auto entry = heavy_.rbegin(); entry != heavy_.rend(); ++entry) {
      entry->tail = tail += entry->weight;
    }
    for (const Heavy& entry : heavy_) {
      const std::int64_t share = binomial(rng, count, entry.weight / entry.tail);
      tally.add(step, entry.slot, share);
      count -= share;
    }
    return count;
  }

  static bool is_usable(Real total) {
    return total > std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();
  }

  void add_log_odds(std::span<const std::int64_t> observed) {
    std::array<double, batch> counts{};
    std::ranges::copy(observed, counts.begin());
    for (std::size_t i = 0; i < observed.size(); i += simd::lanes<double>) {
      const auto count = simd::load(&counts[i]);
      const auto rate = simd::load(&rates_[i]);
      // A missing cell takes back the -rate that it was charged as a zero.
      log_odds_ +=
          count > 0 ? Likelihood::log_odds(count, rate) : (count < 0 ? rate : simd::Doubles{});
    }
  }

  struct Heavy {
    std::size_t slot;
    double weight;
    double tail;
  };

  UniformTape<Real> tape_;
  simd::Doubles log_odds_{};
  std::array<double, batch> rates_{};
  const StepWeights<Real>* weights_ = nullptr;
  std::size_t rows_ = 0;
  simd::Array<simd::Vec<Real>> storage_;
  simd::Array<Real> ones_;
  simd::Array<Real> leftover_;
  std::vector<Heavy> heavy_;
  bool measure_ = false;
};

}  // namespace gpdpfa
