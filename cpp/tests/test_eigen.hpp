// The one-call interface.
#pragma once

#include "gpdpfa/eigen.hpp"
#include "test_sampler.hpp"

namespace tests {

inline void any_storage_gives_the_planted_factors() {
  Eigen::SparseMatrix<int, Eigen::RowMajor> by_row(20, 4);
  for (int t = 0; t < 20; ++t) {
    by_row.insert(t, t < 10 ? 0 : 2) = t < 10 ? 300 : 100;
    by_row.insert(t, t < 10 ? 1 : 3) = 100;
  }
  Eigen::SparseMatrix<int> by_column = by_row;
  const auto fit = [](const auto& X) { return gpdpfa::fit(X, {.n_factors = 6}, {600, 20, 1}); };
  const gpdpfa::Factors found = fit(by_row);
  check(!by_row.isCompressed() && fit(by_column).loadings == found.loadings, "by columns");
  by_column.reserve(Eigen::VectorXi::Constant(4, 3));
  check(fit(by_column).strengths == found.strengths, "with room left in the columns");

  const Eigen::MatrixXd counts = by_column.cast<double>();
  const Eigen::ArrayXXd errors = found.strengths * found.loadings - counts;
  check((errors.abs() < z_limit * (counts.array() + 1).sqrt()).all(), "the rates");
  check(found.loadings.rowwise().sum().isOnes(1e-9), "loadings add up to 1");
  by_column.coeffRef(3, 1) = -1;
  check_refused("a negative count", [&] { fit(by_column); });
}

inline Suite eigen_suite() { return {{"sampler/eigen", any_storage_gives_the_planted_factors}}; }

}  // namespace tests
