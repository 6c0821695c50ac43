// What each factor adds to the rates that no mixture of the others could supply.
//
// Three factors can do the work of two although no pair of them merges cheaply. Weighted by the
// margins, the log-likelihood is nearly a sum of squares, so dropping a factor and refitting loses
// about half the product of two squared residuals: of its strengths, and of its loadings. Neither
// can be made with negative parts of the others.
#pragma once

#include "gpdpfa/detail/search/gram.hpp"
#include "gpdpfa/detail/search/regressions.hpp"

namespace gpdpfa::detail {

class Redundancy {
 public:
  // Factors go by their places in `gram`. `kept` is the share of the counts that a sweep keeps.
  Redundancy(const Gram& gram, double kept)
      : by_step_(gram.by_step), by_feature_(gram.by_feature), kept_(kept) {}

  // If the others may also take negative parts of it. This is quick, and never above `loss`.
  [[nodiscard]] double least_loss(std::size_t i) const {
    return kept_ * by_step_.residual(i) * by_feature_.residual(i) / 2;
  }

  [[nodiscard]] double loss(std::size_t i) const {
    return kept_ * by_step_.positive_residual(i) * by_feature_.positive_residual(i) / 2;
  }

  // The losses of the others are then those without it.
  void drop(std::size_t i) {
    by_step_.drop(i);
    by_feature_.drop(i);
  }

 private:
  Regressions by_step_;
  Regressions by_feature_;
  double kept_;
};

}  // namespace gpdpfa::detail
