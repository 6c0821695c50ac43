// Fits an Eigen sparse matrix in one call, and answers in Eigen matrices.
#pragma once

#if !__has_include(<Eigen/SparseCore>)
#error "gpdpfa/eigen.hpp needs Eigen 3.4 or later: apt install libeigen3-dev, or brew install eigen"
#endif

#include <Eigen/SparseCore>
#include <cmath>
#include <functional>
#include <numeric>
#include <string>

#include "gpdpfa/detail/support/maps.hpp"
#include "gpdpfa/sampler.hpp"

namespace gpdpfa {

struct Schedule {
  std::size_t n_burnin = 2000;
  std::size_t n_samples = 100;
  std::size_t thin = 10;
};

struct Progress {
  std::size_t sweep = 0;  // Sweeps made
  std::size_t n_sweeps = 0;
  std::size_t n_draws = 0;
};

// Called after each sweep. A true result ends the fit, with the draws so far.
using Callback = std::function<bool(const Progress&)>;

inline namespace GPDPFA_WIDTH {

// A steps x features matrix, copied into the arrays that `Data` views. NaN is a missing cell.
class Columns {
 public:
  template <class Derived>
  explicit Columns(const Eigen::SparseMatrixBase<Derived>& matrix)
      : n_steps_(static_cast<std::size_t>(matrix.rows())) {
    using ByColumn = Eigen::SparseMatrix<typename Derived::Scalar, Eigen::ColMajor,
                                         typename Derived::StorageIndex>;
    const Eigen::Ref<const ByColumn> columns(matrix.derived());
    for (Eigen::Index v = 0; v < columns.cols(); ++v) {
      for (typename Eigen::Ref<const ByColumn>::InnerIterator cell(columns, v); cell; ++cell) {
        add(cell.row(), v, static_cast<double>(cell.value()));
      }
      starts_.push_back(std::ssize(steps_));
    }
  }

  // Valid while this object lives.
  [[nodiscard]] Data data() const& {
    return {n_steps_, starts_.size() - 1, starts_, steps_, counts_};
  }
  [[nodiscard]] Data data() && = delete;

 private:
  void add(Eigen::Index step, Eigen::Index feature, double value) {
    if (value == 0) return;
    if (value < 0 || value > static_cast<double>(detail::max_count) || value > std::floor(value)) {
      throw std::invalid_argument("row " + std::to_string(step) + ", column " +
                                  std::to_string(feature) + " is not a count from 0 to 2^53");
    }
    steps_.push_back(static_cast<std::int32_t>(step));
    counts_.push_back(std::isnan(value) ? missing_count : static_cast<std::int64_t>(value));
  }

  std::size_t n_steps_;
  std::vector<std::int64_t> starts_{0};
  std::vector<std::int32_t> steps_;
  std::vector<std::int64_t> counts_;
};

// Posterior means for the factors that hold counts in most draws, largest first.
struct Factors {
  Eigen::MatrixXd loadings;   // Factors x features; each row adds up to 1
  Eigen::MatrixXd strengths;  // Steps x factors
  Eigen::VectorXd shares;     // Of the counts
};

// The same at the cost of the counts: factor k loads floors[k] + counted(k, v) on feature v.
struct SparseFactors {
  Eigen::SparseMatrix<double, Eigen::ColMajor, std::int64_t> counted;  // Factors x features
  Eigen::VectorXd floors;
  Eigen::MatrixXd strengths;
  Eigen::VectorXd shares;
};

namespace detail {

class FactorSums {
 public:
  FactorSums(Eigen::Index n_steps, Eigen::Index n_features, Eigen::Index n_factors)
      : counted_(n_factors, n_features),
        floors_(Eigen::VectorXd::Zero(n_factors)),
        strengths_(Eigen::MatrixXd::Zero(n_steps, n_factors)),
        totals_(floors_),
        used_(floors_) {}

  void add(const auto& sampler, const Prior& prior) {
    const State& state = sampler.draw();
    const Eigen::VectorXd totals =
        Eigen::VectorX<std::int64_t>::Map(sampler.factor_totals().data(), totals_.size())
            .template cast<double>();
    const Eigen::VectorXd etas = Eigen::VectorXd::Map(etas_of(prior, state).data(), totals_.size());
    const Eigen::VectorXd masses = totals + etas * static_cast<double>(counted_.cols());
    floors_ += etas.cwiseQuotient(masses);
    counted_ += counts_over(masses, state);
    strengths_ += as_matrix(state.theta) * as_matrix(state.lambda).row(0).asDiagonal();
    totals_ += totals;
    used_ += totals.cwiseMin(1);
    ++draws_;
  }

  [[nodiscard]] SparseFactors means() const {
    std::vector<Eigen::Index> active;
    for (Eigen::Index k = 0; k < used_.size(); ++k) {
      if (used_[k] > draws_ / 2) active.push_back(k);
    }
    std::ranges::sort(active, {}, [&](Eigen::Index k) { return std::pair(-totals_[k], k); });
    Sparse averaging(std::ssize(active), used_.size());
    for (Eigen::Index i = 0; i < averaging.rows(); ++i) {
      averaging.insert(i, active[static_cast<std::size_t>(i)]) = 1 / draws_;
    }
    return {averaging * counted_, floors_(active) / draws_,
            strengths_(Eigen::seqN(0, strengths_.rows()), active) / draws_,
            totals_(active) / totals_.sum()};
  }

 private:
  using Sparse = decltype(SparseFactors::counted);

  [[nodiscard]] Sparse counts_over(const Eigen::VectorXd& masses, const State& state) const {
    std::vector<Eigen::Triplet<double, std::int64_t>> entries;
    std::size_t first = 0;
    for (const BlockCounts& block : state.feature_counts) {
      for_each_count(block, [&](std::size_t v, Factor k, std::int64_t count) {
        entries.emplace_back(k, static_cast<std::int64_t>(first + v),
                             static_cast<double>(count) / masses[k]);
      });
      first += block.sizes.size();
    }
    Sparse result(counted_.rows(), counted_.cols());
    result.setFromTriplets(entries.begin(), entries.end());
    return result;
  }

  Sparse counted_;
  Eigen::VectorXd floors_;
  Eigen::MatrixXd strengths_;
  Eigen::VectorXd totals_;
  Eigen::VectorXd used_;
  double draws_ = 0;
};

}  // namespace detail

// Steps are in rows. Bad input throws std::invalid_argument. A fit that is ended before its first
// draw has no factors.
template <class Likelihood = Poisson, class Derived>
SparseFactors fit_sparse(const Eigen::SparseMatrixBase<Derived>& matrix, const Prior& prior = {},
                         const Schedule& schedule = {}, Options options = {},
                         const Callback& callback = {}) {
  detail::require(schedule.n_samples >= 1 && schedule.thin >= 1,
                  "n_samples and thin must be at least 1");
  static_assert(!Likelihood::has_bursts, "loadings would be in bursts: drive a Sampler instead");
  const Columns columns(matrix);
  options.n_burnin = schedule.n_burnin;
  Sampler<Likelihood> sampler(columns.data(), prior, std::move(options));
  detail::FactorSums sums(matrix.rows(), matrix.cols(), static_cast<Eigen::Index>(prior.n_factors));
  Progress progress{.n_sweeps = schedule.n_burnin + schedule.n_samples * schedule.thin};
  while (progress.sweep < progress.n_sweeps) {
    sampler.sweep();
    ++progress.sweep;
    if (progress.sweep == schedule.n_burnin + (progress.n_draws + 1) * schedule.thin) {
      sums.add(sampler, prior);
      ++progress.n_draws;
    }
    if (callback && callback(progress)) break;
  }
  return sums.means();
}

// The same with dense loadings.
template <class Likelihood = Poisson, class Derived>
Factors fit(const Eigen::SparseMatrixBase<Derived>& matrix, const Prior& prior = {},
            const Schedule& schedule = {}, Options options = {}, const Callback& callback = {}) {
  SparseFactors found =
      fit_sparse<Likelihood>(matrix, prior, schedule, std::move(options), callback);
  Eigen::MatrixXd loadings = found.counted;
  loadings.colwise() += found.floors;
  return {std::move(loadings), std::move(found.strengths), std::move(found.shares)};
}

}  // namespace GPDPFA_WIDTH
}  // namespace gpdpfa
