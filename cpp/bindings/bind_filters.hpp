// Discounted sums over steps. A step's own value is left out, and its neighbours weigh 1.
#pragma once

#include "sparse_rows.hpp"

namespace bindings {

// Row t sums the rows before it, and with `both_sides` those after it, each times `decay` to the
// power of the rows between. SciPy's filter goes down one column at a time.
inline Array<double> discounted(const Array<double>& values, double decay, bool both_sides) {
  detail::require(values.ndim() == 2, "the values must be a matrix");
  const auto n_rows = static_cast<std::size_t>(values.shape(0));
  const auto n_columns = static_cast<std::size_t>(values.shape(1));
  Array<double> result({values.shape(0), values.shape(1)});
  double* out = result.mutable_data();
  const py::gil_scoped_release python;
  [[maybe_unused]] const detail::FlushSubnormals flush;
  std::vector<double> sums(n_columns);
  for (std::size_t t = 0; t < n_rows; ++t) {
    for (std::size_t j = 0; j < n_columns; ++j) {
      out[t * n_columns + j] = sums[j];
      sums[j] = decay * sums[j] + values.data()[t * n_columns + j];
    }
  }
  std::ranges::fill(sums, 0);
  for (std::size_t t = both_sides ? n_rows : 0; t-- > 0;) {
    for (std::size_t j = 0; j < n_columns; ++j) {
      out[t * n_columns + j] += sums[j];
      sums[j] = decay * sums[j] + values.data()[t * n_columns + j];
    }
  }
  return result;
}

// The discounted sums of one sparse series, as a walk along it in one direction comes upon them.
class FadingSums {
 public:
  FadingSums(std::span<const double> decays, std::size_t n_steps)
      : powers_(n_steps + 1, decays.size()), sums_(decays.size()) {
    for (std::size_t m = 0; m < decays.size(); ++m) {
      double power = 1;
      for (std::size_t gap = 0; gap <= n_steps; ++gap, power *= decays[m]) powers_[gap][m] = power;
    }
  }

  void restart() { std::ranges::fill(sums_, 0); }

  void pass(std::int64_t step, double value) {
    const auto gap = static_cast<std::size_t>(std::abs(step - std::exchange(last_step_, step)));
    for (std::size_t m = 0; m < sums_.size(); ++m) sums_[m] = sums_[m] * powers_[gap][m] + value;
  }

  // Adds the sum for each decay, as another step sees it, to every `stride`th number of `out`.
  void add_to(double* out, std::size_t stride, std::int64_t step) const {
    const auto between =
        static_cast<std::size_t>(std::max<std::int64_t>(std::abs(step - last_step_) - 1, 0));
    for (std::size_t m = 0; m < sums_.size(); ++m) {
      out[m * stride] += sums_[m] * powers_[between][m];
    }
  }

 private:
  gpdpfa::Table<double> powers_;
  std::vector<double> sums_;
  std::int64_t last_step_ = 0;
};

// Decays x cells: `discounted` at listed cells of a sparse matrix that has a row for each series.
// The cells are sorted by series and then by step.
inline Array<double> discounted_at(py::handle values, const Array<std::int64_t>& steps,
                                   const Array<std::int64_t>& series, const Array<double>& decays,
                                   bool both_sides) {
  const SparseRows rows(values);
  detail::require(steps.size() == series.size() && are_below(view(series), rows.n_rows()) &&
                      are_below(view(steps), rows.n_columns()),
                  "a cell lies outside the matrix");
  const auto n_cells = static_cast<std::size_t>(steps.size());
  Array<double> result = zeros(static_cast<std::size_t>(decays.size()), n_cells);
  double* out = result.mutable_data();
  const py::gil_scoped_release python;
  [[maybe_unused]] const detail::FlushSubnormals flush;
  FadingSums sums(view(decays), rows.n_columns());
  std::vector<std::pair<std::int64_t, double>> entries;
  const std::int64_t* wanted = steps.data();
  for (std::size_t first = 0, end = 0; first < n_cells; first = end) {
    while (end < n_cells && series.data()[end] == series.data()[first]) ++end;
    entries.clear();
    rows.for_each_in(static_cast<std::size_t>(series.data()[first]),
                     [&](std::size_t step, double value) { entries.emplace_back(step, value); });
    sums.restart();
    auto earlier = entries.begin();
    for (std::size_t i = first; i < end; ++i) {
      for (; earlier != entries.end() && earlier->first < wanted[i]; ++earlier) {
        sums.pass(earlier->first, earlier->second);
      }
      sums.add_to(out + i, n_cells, wanted[i]);
    }
    sums.restart();
    auto later = entries.rbegin();
    for (std::size_t i = both_sides ? end : first; i-- > first;) {
      for (; later != entries.rend() && later->first > wanted[i]; ++later) {
        sums.pass(later->first, later->second);
      }
      sums.add_to(out + i, n_cells, wanted[i]);
    }
  }
  return result;
}

inline void bind_filters(py::module_& module) {
  module.def("discounted", discounted);
  module.def("discounted_at", discounted_at);
}

}  // namespace bindings
