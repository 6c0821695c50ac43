// What the allocation of rows reads, and where it adds up what it draws.
#pragma once

#include <cmath>
#include <span>

#include "gpdpfa/detail/allocation/step_counts.hpp"
#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/gamma.hpp"
#include "gpdpfa/detail/rows/batches.hpp"
#include "gpdpfa/detail/rows/loading_bounds.hpp"

namespace gpdpfa::detail {

template <class Real>
struct RowJob {
  const Rows& rows;
  const Prior& prior;
  std::span<const std::int64_t> totals;  // By row
  const Table<Real>& shapes;             // w[t, k]
  std::span<const double> shape_sums;    // By step
  const Table<Real>& loadings;           // phi[v, k]; behind ones, -ln(1 - phi)
  BoundedLoadings<Real> bounded;         // The same
  // In a warm-up, by factor: what one count adds to a mean loading. Otherwise it is empty.
  std::span<const Real> units;
  bool measure;

  [[nodiscard]] std::size_t step_of(std::size_t row) const {
    return static_cast<std::size_t>(rows.steps[row]);
  }

  // -ln(1 - p), for p ~ Beta(a + the row's counts, b + the sum of its step's w).
  simd::Doubles draw_pulls(Ingredients<double>& source, simd::Doubles counts,
                           simd::Doubles sums) const {
    return minus_log_beta(source, prior.row_size.b + sums, prior.row_size.a + counts);
  }
};

// One thread's view. All sums are of whole numbers, so their order cannot change a bit.
template <class Real>
class RowTally {
 public:
  static constexpr double pull_unit = 0x1p-24;

  RowTally(StepCounts& tables, StepCounts& sums, std::span<std::int64_t> pulls,
           Table<simd::Index<Real>>& by_feature, int halvings, std::size_t thread,
           std::size_t threads)
      : tables_(tables.of_thread(thread)),
        sums_(sums.of_thread(thread)),
        pulls_(pulls),
        by_feature_(by_feature[0]),
        halvings_(halvings),
        shares_steps_(tables.is_contended()),
        has_company_(threads > 1) {}

  void add_pull(std::size_t step, double pull) {
    add(pulls_[step], static_cast<std::int64_t>(std::ceil(pull / pull_unit)), has_company_);
  }
  void add_tables(std::size_t step, std::size_t k, std::int64_t tables) {
    add(tables_[step][k], tables, shares_steps_);
  }
  // Of what was observed, so for binary rows of ones.
  [[nodiscard]] std::int64_t* sums_of(std::size_t step) const { return sums_[step]; }
  void add_to_sum(std::int64_t& sum, std::int64_t count) const {
    add(sum, count << halvings_, shares_steps_);
  }
  void expect_feature(std::size_t place) const { __builtin_prefetch(by_feature_ + place, 1); }
  void add_to_feature(std::size_t place, std::int32_t count) const {
    add<simd::Index<Real>>(by_feature_[place], count, has_company_);
  }

 private:
  template <class T>
  [[gnu::always_inline]] static void add(T& sum, T term, bool is_contended) {
    if (is_contended) {
      __atomic_fetch_add(&sum, term, __ATOMIC_RELAXED);
    } else {
      sum += term;
    }
  }

  Table<std::int64_t>& tables_;
  Table<std::int64_t>& sums_;
  std::span<std::int64_t> pulls_;
  simd::Index<Real>* by_feature_;
  int halvings_;  // A sample's rows stand for all.
  bool shares_steps_;
  bool has_company_;
};

// Writes as many clusters as `size` needs, and returns their end.
inline Cluster* write_clusters(Cluster* out, std::int64_t factor, std::int64_t size, bool is_last) {
  for (; size > largest_cluster; size -= largest_cluster) [[unlikely]] {
    *out++ = make_cluster(factor, largest_cluster, false);
  }
  *out = make_cluster(factor, size, is_last);
  return out + 1;
}

}  // namespace gpdpfa::detail
