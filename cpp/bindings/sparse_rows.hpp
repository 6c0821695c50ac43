// SciPy's sparse arrays, as the products read them.
#pragma once

#include "arrays.hpp"

namespace bindings {

inline bool are_below(const auto& indices, std::size_t limit) {
  bool all = true;
  for (const auto index : indices) all &= static_cast<std::size_t>(index) < limit;
  return all;
}

// A SciPy CSR array, checked so that no index in it leads out of bounds.
class SparseRows {
 public:
  explicit SparseRows(py::handle matrix)
      : starts_(matrix.attr("indptr")),
        columns_(matrix.attr("indices")),
        values_(matrix.attr("data")) {
    std::tie(n_rows_, n_columns_) =
        matrix.attr("shape").cast<std::pair<std::size_t, std::size_t>>();
    const auto starts = view(starts_);
    detail::require(starts.size() == n_rows_ + 1 && starts.front() == 0 &&
                        std::ranges::is_sorted(starts) && starts.back() == columns_.size() &&
                        columns_.size() == values_.size() && are_below(view(columns_), n_columns_),
                    "the sparse matrix is malformed");
  }

  [[nodiscard]] std::size_t n_rows() const { return n_rows_; }
  [[nodiscard]] std::size_t n_columns() const { return n_columns_; }

  // Of two rows, with their entries in the same order.
  [[nodiscard]] bool are_equal(std::size_t a, std::size_t b) const {
    const auto same = [&, starts = starts_.data()](const auto* all) {
      return std::equal(all + starts[a], all + starts[a + 1], all + starts[b], all + starts[b + 1]);
    };
    return same(columns_.data()) && same(values_.data());
  }

  // Calls visit(column, value).
  void for_each_in(std::size_t row, auto visit) const {
    const std::int32_t* columns = columns_.data();
    const double* values = values_.data();
    for (auto i = starts_.data()[row], end = starts_.data()[row + 1]; i < end; ++i) {
      visit(static_cast<std::size_t>(columns[i]), values[i]);
    }
  }

 private:
  Array<std::int64_t> starts_;
  Array<std::int32_t> columns_;
  Array<double> values_;
  std::size_t n_rows_ = 0;
  std::size_t n_columns_ = 0;
};

}  // namespace bindings
