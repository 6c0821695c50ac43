// What either route of allocation is given, and the part of the likelihood that both report.
#pragma once

#include <numeric>
#include <vector>

#include "gpdpfa/detail/allocation/step_counts.hpp"
#include "gpdpfa/detail/allocation/step_weights.hpp"

namespace gpdpfa::detail {

template <class Real>
struct AllocationRequest {
  const Layout& layout;
  const Prior& prior;
  const Options& options;
  const StepWeights<Real>& weights;
  std::span<const double> exposed;  // S[k]: the sum over steps of theta times exposure and effects
  StepCounts& counts;
  std::size_t threads;
  double kept;  // The share of the latent counts to keep, which only a burn-in puts below 1
  bool measure;
};

// What the stored cells add to the log-likelihood of a matrix of zeros. It is kept by block, so
// that its bits do not depend on threads or shards.
class LogOdds {
 public:
  void begin(const Layout& layout) {
    by_block_.assign(layout.blocks().count(), 0);
    log_factorials_.resize(layout.n_own_blocks(), -1);
  }

  // `value` leaves the factorials out.
  void set(const Layout& layout, std::size_t own, double value) {
    double& cached = log_factorials_[own];
    if (cached < 0) {
      cached = 0;
      const auto starts = layout.block_starts(own);
      for (auto cell = starts.front(); cell < starts.back(); ++cell) {
        const std::int64_t count = layout.data().counts[static_cast<std::size_t>(cell)];
        if (count > 1) cached += log_factorial(static_cast<double>(count));
      }
    }
    by_block_[layout.first_block() + own] = value - cached;
  }

  double total(const Exchange& exchange) {
    exchange.add_reals(by_block_);
    return std::accumulate(by_block_.begin(), by_block_.end(), 0.0);
  }

 private:
  std::vector<double> by_block_;
  std::vector<double> log_factorials_;
};

}  // namespace gpdpfa::detail
