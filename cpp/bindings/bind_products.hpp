// Products and sums that SciPy lacks, or makes only through large temporary arrays.
#pragma once

#include <pybind11/stl.h>

#include "sparse_rows.hpp"

namespace bindings {

// (strengths @ loadings.T)[steps, features]
inline Array<double> listed_products(const Array<double>& strengths, py::handle loadings,
                                     const Array<std::int64_t>& steps,
                                     const Array<std::int64_t>& features) {
  const SparseRows phi(loadings);
  detail::require(strengths.ndim() == 2 && std::cmp_equal(strengths.shape(1), phi.n_columns()) &&
                      steps.size() == features.size() && are_below(view(features), phi.n_rows()) &&
                      are_below(view(steps), static_cast<std::size_t>(strengths.shape(0))),
                  "a cell lies outside the product");
  Array<double> result(steps.size());
  double* out = result.mutable_data();
  const py::gil_scoped_release python;
  for (py::ssize_t i = 0; i < steps.size(); ++i) {
    const double* row =
        strengths.data() + static_cast<std::size_t>(steps.data()[i]) * phi.n_columns();
    double sum = 0;
    phi.for_each_in(static_cast<std::size_t>(features.data()[i]),
                    [&](std::size_t k, double value) { sum += row[k] * value; });
    out[i] = sum;
  }
  return result;
}

// left @ right, of two sparse matrices.
inline Array<double> dense_product(py::handle left, py::handle right) {
  const SparseRows a(left);
  const SparseRows b(right);
  detail::require(a.n_columns() == b.n_rows(), "the matrices do not fit each other");
  Array<double> result = zeros(a.n_rows(), b.n_columns());
  double* out = result.mutable_data();
  const py::gil_scoped_release python;
  for (std::size_t i = 0; i < a.n_rows(); ++i, out += b.n_columns()) {
    a.for_each_in(i, [&](std::size_t j, double weight) {
      b.for_each_in(j, [&](std::size_t k, double value) { out[k] += weight * value; });
    });
  }
  return result;
}

// The sum of sparse matrices of one shape, as a CSR array's data, indices and indptr.
inline py::tuple sparse_sum(const std::vector<py::object>& matrices) {
  detail::require(!matrices.empty(), "there is nothing to add");
  const std::vector<SparseRows> terms(matrices.begin(), matrices.end());
  const std::size_t n_columns = terms.front().n_columns();
  for (const SparseRows& term : terms) {
    detail::require(term.n_rows() == terms.front().n_rows() && term.n_columns() == n_columns,
                    "the matrices differ in shape");
  }
  std::vector<double> values;
  std::vector<std::int32_t> columns;
  std::vector<std::int64_t> starts{0};
  std::vector<double> sums(n_columns);
  std::vector<std::size_t> last_rows(n_columns, terms.front().n_rows());  // That had each column
  std::vector<std::int32_t> present(n_columns + 1);
  for (std::size_t row = 0; row < terms.front().n_rows(); ++row) {
    std::size_t size = 0;
    for (const SparseRows& term : terms) {
      term.for_each_in(row, [&](std::size_t k, double value) {
        sums[k] += value;
        present[size] = static_cast<std::int32_t>(k);
        size += std::exchange(last_rows[k], row) != row ? 1 : 0;
      });
    }
    for (const std::int32_t k : std::span(present).first(size)) {
      columns.push_back(k);
      values.push_back(std::exchange(sums[static_cast<std::size_t>(k)], 0));
    }
    starts.push_back(std::ssize(values));
  }
  return py::make_tuple(to_array(values), to_array(columns.data(), columns.size()),
                        to_array(starts.data(), starts.size()));
}

inline void bind_products(py::module_& module) {
  module.def("listed_products", listed_products);
  module.def("dense_product", dense_product);
  module.def("sparse_sum", sparse_sum);
}

}  // namespace bindings
