// A row's expected counts by factor, given its step's shapes and the loadings.
//
// It is the sweep's step with expectations in place of draws (Asuncion, Welling, Smyth and Teh
// 2009): a count is divided in proportion to (w + the row's other counts) phi.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

// One thread's workspace.
class alignas(64) FoldIn {
 public:
  // `shapes` is padded as a row of `loadings` is, and so is the result, which lasts until the next
  // call.
  std::span<const float> counts_by_factor(std::span<const std::int32_t> features,
                                          std::span<const std::int64_t> counts,
                                          const Table<float>& loadings, const float* shapes) {
    sums_.assign(loadings.stride(), 0);
    parts_.reshape(features.size(), loadings.columns());
    weights_.resize(loadings.stride());
    std::ranges::fill(parts_.cells(), 0);
    for (int round = 0; round < most_rounds; ++round) {
      before_ = sums_;
      // At first a row is wide open, or its first features would decide it.
      const float opening =
          round < open_rounds ? first_opening / static_cast<float>(1 << 2 * round) : 0;
      for (std::size_t i = 0; i < features.size(); ++i) {
        divide(static_cast<float>(counts[i]), loadings[static_cast<std::size_t>(features[i])],
               shapes, opening, parts_[i]);
      }
      if (round >= open_rounds && has_settled()) break;
    }
    return sums_;
  }

 private:
  using Floats = simd::Vec<float>;
  static constexpr std::size_t width = simd::lanes<float>;
  static constexpr int open_rounds = 2;
  static constexpr int most_rounds = 30;
  static constexpr float first_opening = 30;  // What the shapes grow by
  static constexpr float tolerance =
      0.02F;  // The share of the counts that may still move in a round

  // `part` is what one of the cell's counts gives to each factor.
  void divide(float count, const float* phi, const float* shapes, float opening, float* part) {
    const std::size_t size = sums_.size();
    float* sums = sums_.data();
    float* weights = weights_.data();
    Floats totals{};
    for (std::size_t k = 0; k < size; k += width) {
      const Floats others = simd::max(simd::load(sums + k) - simd::load(part + k), Floats{});
      const Floats weight = (simd::load(shapes + k) * (1 + opening) + others) * simd::load(phi + k);
      simd::store(weights + k, weight);
      totals += weight;
    }
    const float scale = 1 / std::max(simd::sum(totals), 1e-30F);
    for (std::size_t k = 0; k < size; k += width) {
      const Floats now = simd::load(weights + k) * scale;
      const Floats sum = simd::load(sums + k) + count * (now - simd::load(part + k));
      simd::store(sums + k, simd::max(sum, Floats{}));
      simd::store(part + k, now);
    }
  }

  [[nodiscard]] bool has_settled() const {
    Floats excess{};
    for (std::size_t k = 0; k < sums_.size(); k += width) {
      const Floats now = simd::load(&sums_[k]);
      excess += simd::max(now - simd::load(&before_[k]), Floats{}) - tolerance * now;
    }
    return simd::sum(excess) <= 0;
  }

  Table<float> parts_;  // Cells x factors
  simd::Array<float> sums_;
  simd::Array<float> before_;
  simd::Array<float> weights_;
};

}  // namespace gpdpfa::detail
