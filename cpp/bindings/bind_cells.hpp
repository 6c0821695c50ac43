// Passes over all cells of a product of strengths and sparse loadings, which never hold it whole.
#pragma once

#include <bit>
#include <vector>

#include "gpdpfa/detail/random/poisson.hpp"
#include "sparse_rows.hpp"

namespace bindings {

namespace simd = detail::simd;

// Adds a feature's loadings times their rows of `table`, factors x steps, to `sums`.
template <class T>
void add_rates(const SparseRows& loadings, std::size_t feature, const gpdpfa::Table<T>& table,
               T* sums) {
  loadings.for_each_in(feature, [&, size = table.stride()](std::size_t k, double value) {
    const T* row = table[k];
    for (std::size_t t = 0; t < size; t += simd::lanes<T>) {
      simd::store(sums + t, simd::load(sums + t) + static_cast<T>(value) * simd::load(row + t));
    }
  });
}

// E[1 - exp(-rate)] for a gamma-distributed rate with these moments.
[[gnu::always_inline]] inline simd::Doubles chance_of_any(simd::Doubles mean,
                                                          simd::Doubles variance) {
  const auto ratio = variance / simd::max(mean, simd::broadcast(1e-300));
  const auto scale = simd::max(ratio, simd::broadcast(1e-100));
  const auto hazard = mean * simd::log1p(scale) / scale;
  const auto small = hazard * detail::exprel(-hazard);
  return simd::any(hazard > 1) ? (hazard > 1 ? 1 - simd::exp(-hazard) : small) : small;
}

// A cell's rate has the mean `means` times `strengths` (factors x steps) plus `floors[0]`, and the
// variance `variances` times `weights` plus `floors[1]`.
class Chances {
 public:
  Chances(py::handle means, py::handle strengths, py::handle variances, py::handle weights,
          py::handle floors)
      : parts_{SparseRows(means), SparseRows(variances)},
        tables_{to_table(strengths), to_table(weights)},
        floors_(to_table(floors)),
        moments_(floors_),
        known_(std::clamp<std::size_t>(known_numbers / (n_steps() + 1), 1, n_features() + 1),
               n_steps()),
        owners_(known_.rows(), n_features()) {
    for (std::size_t i = 0; i < 2; ++i) {
      detail::require(parts_[i].n_rows() == n_features() && floors_.rows() == 2 &&
                          tables_[i].rows() == parts_[i].n_columns() &&
                          tables_[i].columns() == n_steps(),
                      "the moments do not fit each other");
    }
  }

  [[nodiscard]] std::size_t n_features() const { return parts_[0].n_rows(); }
  [[nodiscard]] std::size_t n_steps() const { return floors_.columns(); }

  // By step. Most thin features have the counts of some other, whose chances are still at hand.
  const double* of(std::size_t v) {
    std::uint64_t hash = 0;
    parts_[0].for_each_in(v, [&](std::size_t k, double value) {
      hash = detail::scramble(hash + k + std::bit_cast<std::uint64_t>(value));
    });
    const std::size_t slot = (hash >> 32) * known_.rows() >> 32;
    double* chances = known_[slot];
    const std::size_t owner = std::exchange(owners_[slot], v);
    if (owner < n_features() && parts_[0].are_equal(owner, v) && parts_[1].are_equal(owner, v))
      return chances;
    std::ranges::copy(floors_.cells(), moments_[0]);
    for (std::size_t i = 0; i < 2; ++i) add_rates(parts_[i], v, tables_[i], moments_[i]);
    for (std::size_t t = 0; t < n_steps(); t += simd::lanes<double>) {
      simd::store(chances + t,
                  chance_of_any(simd::load(moments_[0] + t), simd::load(moments_[1] + t)));
    }
    return chances;
  }

 private:
  static constexpr std::size_t known_numbers = 1 << 16;  // They stay in the cache.

  std::array<SparseRows, 2> parts_;
  std::array<gpdpfa::Table<double>, 2> tables_;
  gpdpfa::Table<double> floors_;
  gpdpfa::Table<double> moments_;
  gpdpfa::Table<double> known_;
  std::vector<std::size_t> owners_;  // The feature whose chances each row of `known_` has
};

// `total` is features x steps.
inline void add_chances(py::array_t<double, py::array::c_style> total, py::handle means,
                        py::handle strengths, py::handle variances, py::handle weights,
                        py::handle floors) {
  Chances chances(means, strengths, variances, weights, floors);
  const std::size_t n_steps = chances.n_steps();
  detail::require(total.ndim() == 2 && std::cmp_equal(total.shape(0), chances.n_features()) &&
                      std::cmp_equal(total.shape(1), n_steps),
                  "the moments do not fit the cells");
  double* out = total.mutable_data();
  const py::gil_scoped_release python;
  [[maybe_unused]] const detail::FlushSubnormals flush;
  for (std::size_t v = 0; v < chances.n_features(); ++v, out += n_steps) {
    const double* own = chances.of(v);
    for (std::size_t t = 0; t < n_steps; ++t) out[t] += own[t];
  }
}

// The same for a list of cells that is sorted by feature. `strengths` is steps x factors, and the
// variances are multiplied by its squares.
inline Array<double> listed_chances(const Array<std::int64_t>& steps,
                                    const Array<std::int64_t>& features, py::handle means,
                                    py::handle variances, const Array<double>& strengths,
                                    py::handle floors) {
  const std::array parts{SparseRows(means), SparseRows(variances)};
  const gpdpfa::Table<double> floor = to_table(floors);
  for (const SparseRows& part : parts) {
    detail::require(strengths.ndim() == 2 && floor.rows() == 2 &&
                        std::cmp_equal(strengths.shape(0), floor.columns()) &&
                        std::cmp_equal(strengths.shape(1), part.n_columns()) &&
                        steps.size() == features.size() &&
                        are_below(view(steps), floor.columns()) &&
                        are_below(view(features), part.n_rows()),
                    "a cell lies outside the moments");
  }
  const auto feature = view(features);
  Array<double> result(steps.size());
  double* out = result.mutable_data();
  const py::gil_scoped_release python;
  [[maybe_unused]] const detail::FlushSubnormals flush;
  // The draws hold single precision, and half the size stays in the cache.
  gpdpfa::Table<float> table(parts[0].n_columns(), floor.columns());
  as_matrix(table) =
      detail::RowMatrix<double>::Map(strengths.data(), strengths.shape(0), strengths.shape(1))
          .transpose()
          .cwiseMin(1e30)
          .cast<float>();
  constexpr std::size_t batch = 512;
  std::array<double, batch> mean{};
  std::array<double, batch> variance{};
  for (std::size_t first = 0; first < feature.size(); first += batch) {
    const std::int64_t* step = steps.data() + first;
    const auto some = feature.subspan(first, std::min(batch, feature.size() - first));
    for (std::size_t i = 0; i < some.size(); ++i) {
      mean[i] = floor[0][step[i]];
      variance[i] = floor[1][step[i]];
    }
    for (std::size_t begin = 0, end = 0; begin < some.size(); begin = end) {
      while (end < some.size() && some[end] == some[begin]) ++end;
      const auto v = static_cast<std::size_t>(some[begin]);
      parts[0].for_each_in(v, [&](std::size_t k, double value) {
        for (std::size_t i = begin; i < end; ++i) mean[i] += value * table[k][step[i]];
      });
      parts[1].for_each_in(v, [&](std::size_t k, double value) {
        for (std::size_t i = begin; i < end; ++i)
          variance[i] += value * table[k][step[i]] * table[k][step[i]];
      });
    }
    for (std::size_t i = 0; i < some.size(); i += simd::lanes<double>) {
      simd::store(&mean[i], chance_of_any(simd::load(&mean[i]), simd::load(&variance[i])));
    }
    std::copy_n(mean.begin(), some.size(), out + first);
  }
  return result;
}

// Steps x `n`: the features at which `loadings` times `strengths` (factors x steps) is largest, in
// no order, and -1 where too few are left. `excluded` is features x steps. It adds in single
// precision, and ties go to the earlier feature.
inline Array<std::int64_t> leading_features(py::handle loadings, py::handle strengths,
                                            py::handle excluded, std::size_t n) {
  const SparseRows phi(loadings);
  const SparseRows skipped(excluded);
  const gpdpfa::Table<double> given = to_table(strengths);
  const std::size_t n_steps = given.columns();
  detail::require(given.rows() == phi.n_columns() && skipped.n_rows() == phi.n_rows() &&
                      skipped.n_columns() == n_steps && n >= 1 && n <= phi.n_rows(),
                  "the matrices do not fit each other");
  Array<std::int64_t> result({n_steps, n});
  std::int64_t* out = result.mutable_data();
  const py::gil_scoped_release python;
  [[maybe_unused]] const detail::FlushSubnormals flush;
  gpdpfa::Table<float> table(given.rows(), n_steps);
  as_matrix(table) = as_matrix(given).cwiseMin(1e30).cast<float>();
  simd::Array<float> sums(table.stride());
  simd::Array<float> bars(table.stride(), std::numeric_limits<float>::infinity());
  std::fill_n(bars.begin(), n_steps, -1);
  // Each step's contenders, with their values negated. At twice `n` the better half stays.
  std::vector<std::vector<std::pair<float, std::int64_t>>> lists(n_steps);
  const auto cut = [&](std::size_t t) {
    if (lists[t].size() <= n) return;
    std::ranges::nth_element(lists[t], lists[t].begin() + static_cast<std::ptrdiff_t>(n - 1));
    lists[t].resize(n);
    bars[t] = -lists[t].back().first;
  };
  for (std::size_t v = 0; v < phi.n_rows(); ++v) {
    std::ranges::fill(sums, 0);
    add_rates(phi, v, table, sums.data());
    skipped.for_each_in(v, [&](std::size_t t, double) { sums[t] = -1; });
    for (std::size_t first = 0; first < n_steps; first += simd::lanes<float>) {
      const auto contends = simd::load(&sums[first]) > simd::load(&bars[first]);
      simd::for_each_lane(simd::bits(contends), [&](std::size_t lane) {
        lists[first + lane].emplace_back(-sums[first + lane], v);
        if (lists[first + lane].size() == 2 * n) cut(first + lane);
      });
    }
  }
  for (std::size_t t = 0; t < n_steps; ++t) {
    cut(t);
    for (std::size_t i = 0; i < n; ++i) *out++ = i < lists[t].size() ? lists[t][i].second : -1;
  }
  return result;
}

inline void bind_cells(py::module_& module) {
  using namespace py::literals;
  module.def("add_chances", add_chances, "total"_a.noconvert(), "means"_a, "strengths"_a,
             "variances"_a, "weights"_a, "floors"_a);
  module.def("listed_chances", listed_chances);
  module.def("leading_features", leading_features);
}

}  // namespace bindings
