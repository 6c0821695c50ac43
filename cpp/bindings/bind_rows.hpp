// Answers about rows.
#pragma once

#include "bind_sampler.hpp"
#include "gpdpfa/detail/rows/fold_in.hpp"

namespace bindings {

inline gpdpfa::Table<float> to_floats(const Array<float>& array) {
  detail::require(array.ndim() == 2, "a table must be a matrix");
  gpdpfa::Table<float> table(array.shape(0), array.shape(1));
  as_matrix(table) = detail::RowMatrix<float>::Map(array.data(), array.shape(0), array.shape(1));
  return table;
}

// Rows x factors. `loadings` is features x factors, and `shapes` steps x factors.
inline Array<float> fold_in(py::handle given, const Array<float>& loadings,
                            const Array<float>& shapes, std::size_t threads) {
  const RowArrays arrays(given);
  const gpdpfa::Rows rows = arrays.rows();
  const gpdpfa::Table<float> phi = to_floats(loadings);
  const gpdpfa::Table<float> w = to_floats(shapes);
  detail::require(phi.columns() == w.columns(), "the tables do not fit each other");
  detail::validate(rows, w.rows(), phi.rows(), detail::max_count);
  Array<float> result({rows.steps.size(), w.columns()});
  float* out = result.mutable_data();
  const py::gil_scoped_release python;
  std::vector<detail::FoldIn> workers(detail::usable_threads(threads));
  const detail::Runs runs(rows.steps.size(), rows.steps.size() / 64 + 1);
  detail::parallel_for(runs.count(), workers.size(), [&](std::size_t run, std::size_t thread) {
    for (std::size_t d = runs.begin(run); d < runs.end(run); ++d) {
      const auto counts = workers[thread].counts_by_factor(
          rows.features_of(d), rows.counts_of(d), phi, w[static_cast<std::size_t>(rows.steps[d])]);
      std::copy_n(counts.begin(), w.columns(), out + d * w.columns());
    }
  });
  return result;
}

inline void bind_rows(py::module_& module) {
  module.def("fold_in", fold_in);
  module.def("most_halvings", detail::most_halvings);
}

}  // namespace bindings
