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

inline Eigen::SparseMatrix<double> two_eras(int n_features) {
  Eigen::SparseMatrix<double> X(20, n_features);
  for (int v = 0; v < 40; ++v) {
    for (int t = v % 2 * 10; t < v % 2 * 10 + 10; ++t) X.insert(t, Eigen::Index{7} * v) = 1 + v % 3;
  }
  return X;
}

// The twin drives a sampler, and averages dense loadings.
inline void sparse_loadings_are_the_mean_of_the_draws() {
  const auto X = two_eras(600);
  const gpdpfa::Prior prior{.n_factors = 4, .learn_eta = true, .eta_per_factor = true};
  const gpdpfa::SparseFactors found = gpdpfa::fit_sparse(X, prior, {100, 5, 2});
  const gpdpfa::Columns columns(X);
  gpdpfa::Sampler<> sampler(columns.data(), prior, {.n_burnin = 100});
  Eigen::MatrixXd means = Eigen::MatrixXd::Zero(4, 600);
  for (int sweep = 1; sweep <= 110; ++sweep) {
    sampler.sweep();
    if (sweep <= 100 || sweep % 2 == 1) continue;
    Eigen::MatrixXd shapes = as_matrix(sampler.state().factor_eta).transpose().replicate(1, 600);
    Eigen::Index first = 0;
    for (const gpdpfa::BlockCounts& block : sampler.state().feature_counts) {
      detail::for_each_count(block, [&](std::size_t v, gpdpfa::Factor k, std::int64_t count) {
        shapes(k, first + static_cast<Eigen::Index>(v)) += static_cast<double>(count);
      });
      first += std::ssize(block.sizes);
    }
    means += shapes.rowwise().sum().cwiseInverse().asDiagonal() * shapes / 5;
  }
  check(found.counted.rows() >= 2 && found.counted.nonZeros() <= 160, "the sparse part");
  const Eigen::MatrixXd counted = found.counted;
  for (Eigen::Index k = 0; k < counted.rows(); ++k) {
    const Eigen::RowVectorXd loadings = counted.row(k).array() + found.floors[k];
    check((means.rowwise() - loadings).rowwise().norm().minCoeff() < 1e-12, "a factor's loadings");
  }
}

inline void a_callback_sees_each_sweep_and_can_end_the_fit() {
  const auto X = two_eras(280);
  std::size_t calls = 0;
  const auto until_two_draws = [&](const gpdpfa::Progress& progress) {
    check(progress.sweep == ++calls && progress.n_sweeps == 50, "the progress");
    return progress.n_draws == 2;
  };
  const auto ended = gpdpfa::fit(X, {.n_factors = 3}, {20, 10, 3}, {}, until_two_draws);
  check(calls == 26, "the sweeps made");
  check(ended.loadings == gpdpfa::fit(X, {.n_factors = 3}, {20, 2, 3}).loadings,
        "the draws so far");
  const auto none = gpdpfa::fit(X, {.n_factors = 3}, {}, {}, [](const auto&) { return true; });
  check(none.shares.size() == 0 && none.loadings.cols() == 280, "a fit without draws");
}

// Both themes are in every step, so the steps' sums could not tell them apart.
inline void rows_give_what_occurs_together() {
  Eigen::SparseMatrix<int, Eigen::RowMajor> X(300, 12);
  std::vector<std::int32_t> steps;
  for (int d = 0; d < 300; ++d) {
    for (int i = 0; i < 6; ++i) X.insert(d, d % 3 == 0 ? i : 6 + i) = 1 + (d / 3 + i) % 3;
    steps.push_back(d / 30 == 4 ? 10 : d / 30);
  }
  const gpdpfa::Factors found =
      gpdpfa::fit(gpdpfa::RowsInSteps(X, steps), {.n_factors = 8}, {200, 20, 1}, {.seed = seed(0)});
  check(found.strengths.rows() == 11 && found.loadings.rowwise().sum().isOnes(1e-9), "the shapes");
  check(found.loadings.row(0).tail(6).sum() > 0.99 && found.loadings.row(1).head(6).sum() > 0.99,
        "the themes");
  check(std::abs(found.strengths(0, 0) - 240) < z_limit * std::sqrt(240), "a step's sum");
  check_refused("too few steps", [&] { return gpdpfa::RowsInSteps(X, {0, 1}); });
}

inline Suite eigen_suite() {
  return {{"rows/eigen", rows_give_what_occurs_together},
          {"sampler/eigen", any_storage_gives_the_planted_factors},
          {"sampler/sparse_loadings", sparse_loadings_are_the_mean_of_the_draws},
          {"sampler/callback", a_callback_sees_each_sweep_and_can_end_the_fit}};
}

}  // namespace tests
