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
#include "gpdpfa/row_sampler.hpp"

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
  explicit Columns(const Eigen::SparseMatrixBase<Derived>& matrix) : Columns(matrix, false) {}

  // Valid while this object lives.
  [[nodiscard]] Data data() const& {
    return {n_steps_, starts_.size() - 1, starts_, steps_, counts_};
  }
  [[nodiscard]] Data data() && = delete;

 private:
  friend class RowsInSteps;

  template <class Derived>
  Columns(const Eigen::SparseMatrixBase<Derived>& matrix, bool is_transposed)
      : n_steps_(static_cast<std::size_t>(matrix.rows())), is_transposed_(is_transposed) {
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

  void add(Eigen::Index step, Eigen::Index feature, double value) {
    if (value == 0) return;
    if (value < 0 || value > static_cast<double>(detail::max_count) || value > std::floor(value)) {
      if (is_transposed_) std::swap(step, feature);
      throw std::invalid_argument("row " + std::to_string(step) + ", column " +
                                  std::to_string(feature) + " is not a count from 0 to 2^53");
    }
    steps_.push_back(static_cast<std::int32_t>(step));
    counts_.push_back(std::isnan(value) ? missing_count : static_cast<std::int64_t>(value));
  }

  std::size_t n_steps_;
  bool is_transposed_;  // For its messages
  std::vector<std::int64_t> starts_{0};
  std::vector<std::int32_t> steps_;
  std::vector<std::int64_t> counts_;
};

// A rows x features matrix and the step of each row, copied into the arrays that `Rows` views.
class RowsInSteps {
 public:
  template <class Derived>
  RowsInSteps(const Eigen::SparseMatrixBase<Derived>& matrix, std::vector<std::int32_t> steps)
      : transposed_(matrix.transpose(), true), steps_(std::move(steps)) {
    detail::require(
        std::ssize(steps_) == matrix.rows() && !steps_.empty() && std::ranges::min(steps_) >= 0,
        "each row needs a step, from 0 on");
  }

  // Valid while this object lives.
  [[nodiscard]] Rows rows() const& {
    const Data cells = transposed_.data();
    return {cells.column_starts, cells.steps, cells.counts, steps_};
  }
  [[nodiscard]] Rows rows() && = delete;

  // Those without a row are unobserved.
  [[nodiscard]] Data steps() const {
    std::vector<double> exposure(static_cast<std::size_t>(std::ranges::max(steps_)) + 1);
    for (const std::int32_t t : steps_) exposure[static_cast<std::size_t>(t)] = 1;
    return {
        .n_steps = exposure.size(), .n_features = transposed_.data().n_steps, .exposure = exposure};
  }

 private:
  Columns transposed_;
  std::vector<std::int32_t> steps_;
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

  template <class Likelihood>
  void add(const Sampler<Likelihood>& sampler, const Prior& prior) {
    add(sampler.draw(), sampler.draw().feature_counts, sampler.factor_totals(),
        etas_of(prior, sampler.draw()));
  }

  template <class Likelihood>
  void add(RowSampler<Likelihood>& sampler, const Prior& prior) {
    add(sampler.of_sums(), sampler.observed_counts(), sampler.factor_totals(),
        etas_of(prior, sampler.draw()));
  }

  void add(const State& state, std::span<const BlockCounts> counts,
           std::span<const std::int64_t> by_factor, std::span<const double> priors) {
    const Eigen::VectorXd totals =
        Eigen::VectorX<std::int64_t>::Map(by_factor.data(), totals_.size()).template cast<double>();
    const Eigen::VectorXd etas = Eigen::VectorXd::Map(priors.data(), totals_.size());
    const Eigen::VectorXd masses = totals + etas * static_cast<double>(counted_.cols());
    floors_ += etas.cwiseQuotient(masses);
    counted_ += counts_over(masses, counts);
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

  [[nodiscard]] Sparse counts_over(const Eigen::VectorXd& masses,
                                   std::span<const BlockCounts> counts) const {
    std::vector<Eigen::Triplet<double, std::int64_t>> entries;
    std::size_t first = 0;
    for (const BlockCounts& block : counts) {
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

SparseFactors run(auto& sampler, const Prior& prior, const Schedule& schedule,
                  const Callback& callback) {
  require(schedule.n_samples >= 1 && schedule.thin >= 1, "n_samples and thin must be at least 1");
  const Data& data = sampler.layout().data();
  FactorSums sums(static_cast<Eigen::Index>(data.n_steps),
                  static_cast<Eigen::Index>(data.n_features),
                  static_cast<Eigen::Index>(prior.n_factors));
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

inline Factors dense(SparseFactors found) {
  Eigen::MatrixXd loadings = found.counted;
  loadings.colwise() += found.floors;
  return {std::move(loadings), std::move(found.strengths), std::move(found.shares)};
}

}  // namespace detail

// Steps are in rows. Bad input throws std::invalid_argument. A fit that is ended before its first
// draw has no factors.
template <class Likelihood = Poisson, class Derived>
SparseFactors fit_sparse(const Eigen::SparseMatrixBase<Derived>& matrix, const Prior& prior = {},
                         const Schedule& schedule = {}, Options options = {},
                         const Callback& callback = {}) {
  static_assert(!Likelihood::has_bursts, "loadings would be in bursts: drive a Sampler instead");
  const Columns columns(matrix);
  options.n_burnin = schedule.n_burnin;
  Sampler<Likelihood> sampler(columns.data(), prior, std::move(options));
  return detail::run(sampler, prior, schedule, callback);
}

// With many rows in a step. The strengths are those of each step's sums.
template <class Likelihood = Poisson>
SparseFactors fit_sparse(const RowsInSteps& matrix, const Prior& prior = {.learn_eta = true},
                         const Schedule& schedule = {200, 20, 1}, Options options = {},
                         const Callback& callback = {}) {
  options.n_burnin = schedule.n_burnin;
  RowSampler<Likelihood> sampler(matrix.steps(), matrix.rows(), prior, std::move(options));
  return detail::run(sampler, prior, schedule, callback);
}

// The same two with dense loadings.
template <class Likelihood = Poisson, class Derived>
Factors fit(const Eigen::SparseMatrixBase<Derived>& matrix, const Prior& prior = {},
            const Schedule& schedule = {}, Options options = {}, const Callback& callback = {}) {
  return detail::dense(
      fit_sparse<Likelihood>(matrix, prior, schedule, std::move(options), callback));
}

template <class Likelihood = Poisson>
Factors fit(const RowsInSteps& matrix, const Prior& prior = {.learn_eta = true},
            const Schedule& schedule = {200, 20, 1}, Options options = {},
            const Callback& callback = {}) {
  return detail::dense(
      fit_sparse<Likelihood>(matrix, prior, schedule, std::move(options), callback));
}

}  // namespace GPDPFA_WIDTH
}  // namespace gpdpfa
