// Inner products between factors, over steps.
#pragma once

#include <array>

#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

// The sums over rows of x[j] x[k], where fill(row, x) writes a row's `size` values.
inline Table<double> gram_matrix(std::size_t n_rows, std::size_t size, auto fill) {
  constexpr std::size_t together = 8;  // Rows that share one pass over the sums
  constexpr std::size_t width = simd::lanes<double>;
  Table<double> sums(size, size);
  Table<double> rows(together, size);
  for (std::size_t first = 0; first < n_rows; first += together) {
    std::ranges::fill(rows.cells(), 0);
    for (std::size_t i = 0; i < std::min(together, n_rows - first); ++i) {
      fill(first + i, std::span(rows[i], size));
    }
    for (std::size_t k = 0; k < size; k += width) {
      std::array<simd::Doubles, together> own;
      for (std::size_t i = 0; i < together; ++i) own[i] = simd::load(rows[i] + k);
      for (std::size_t j = k; j < size; ++j) {
        auto sum = simd::load(sums[j] + k);
#pragma GCC unroll 8
        for (std::size_t i = 0; i < together; ++i) sum += rows[i][j] * own[i];
        simd::store(sums[j] + k, sum);
      }
    }
  }
  for (std::size_t j = 0; j < size; ++j) {
    for (std::size_t k = 0; k < j; ++k) sums[k][j] = sums[j][k];
  }
  return sums;
}

}  // namespace gpdpfa::detail
