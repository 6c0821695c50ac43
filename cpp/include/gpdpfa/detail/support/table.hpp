// A matrix with a column for each factor. Rows are padded with zeros to whole vectors.
#pragma once

#include <algorithm>
#include <memory>
#include <span>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "gpdpfa/detail/simd/vector.hpp"

namespace gpdpfa::detail {

template <class T>
class Table {
 public:
  Table() = default;
  Table(std::size_t rows, std::size_t columns, T value = 0)
      : rows_(rows), columns_(columns), stride_(simd::padded<T>(columns)), cells_(rows * stride_) {
    if (value == 0) return;
    for (std::size_t row = 0; row < rows; ++row) std::fill_n((*this)[row], columns, value);
  }

  // The one kind without padding, of which a long single series would have little else. Its
  // vectors must go through `at` and `put`.
  static Table bare_column(std::size_t rows, T value = 0) {
    Table table;
    table.rows_ = rows;
    table.columns_ = table.stride_ = 1;
    table.cells_.assign(rows, value);
    return table;
  }
  [[nodiscard]] bool is_bare() const { return stride_ == 1; }

  // For a large table that is read at random, whose pages would otherwise crowd the processor's
  // table of addresses. Linux grants this at the first touch, so the table comes fresh.
  static Table on_huge_pages(std::size_t rows, std::size_t columns) {
    Table table;
    table.cells_.reserve(rows * simd::padded<T>(columns));
#ifdef MADV_HUGEPAGE
    constexpr std::size_t huge_page = std::size_t{1} << 21;
    void* start = table.cells_.data();
    std::size_t bytes = table.cells_.capacity() * sizeof(T);
    if (std::align(huge_page, huge_page, start, bytes) != nullptr)
      madvise(start, bytes, MADV_HUGEPAGE);
#endif
    table.reshape(rows, columns);
    return table;
  }

  // Keeps the memory and leaves the contents unspecified.
  void reshape(std::size_t rows, std::size_t columns) {
    rows_ = rows;
    columns_ = columns;
    stride_ = simd::padded<T>(columns);
    if (cells_.size() < rows * stride_) cells_.resize(rows * stride_);
  }

  // A vector of a row's columns, from `first` on.
  [[nodiscard]] simd::Vec<T> at(std::size_t row, std::size_t first) const {
    return is_bare() ? simd::Vec<T>{cells_[row]} : simd::load((*this)[row] + first);
  }
  void put(std::size_t row, std::size_t first, simd::Vec<T> values) {
    is_bare() ? void(cells_[row] = values[0]) : simd::store((*this)[row] + first, values);
  }

  T* operator[](std::size_t row) { return cells_.data() + row * stride_; }
  const T* operator[](std::size_t row) const { return cells_.data() + row * stride_; }
  std::span<T> cells() { return {cells_.data(), rows_ * stride_}; }
  [[nodiscard]] std::span<const T> cells() const { return {cells_.data(), rows_ * stride_}; }
  [[nodiscard]] std::size_t rows() const { return rows_; }
  [[nodiscard]] std::size_t columns() const { return columns_; }
  [[nodiscard]] std::size_t stride() const { return stride_; }
  bool operator==(const Table&) const = default;

 private:
  std::size_t rows_ = 0;
  std::size_t columns_ = 0;
  std::size_t stride_ = 0;
  simd::Array<T> cells_;
};

}  // namespace gpdpfa::detail
