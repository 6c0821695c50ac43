// Everything that a sweep reads from the sweep before it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <span>
#include <vector>

#include "gpdpfa/data.hpp"
#include "gpdpfa/prior.hpp"
#include "gpdpfa/simd/vector.hpp"

namespace gpdpfa {

// A matrix with a column for each factor. Rows are padded with zeros to whole vectors.
template <class T>
class Table {
 public:
  Table() = default;
  Table(std::size_t rows, std::size_t columns, T value = 0)
      : rows_(rows), columns_(columns), stride_(simd::padded<T>(columns)), cells_(rows * stride_) {
    if (value == 0) return;
    for (std::size_t row = 0; row < rows; ++row) std::fill_n((*this)[row], columns, value);
  }

  // Keeps the memory and leaves the contents unspecified.
  void reshape(std::size_t rows, std::size_t columns) {
    rows_ = rows;
    columns_ = columns;
    stride_ = simd::padded<T>(columns);
    if (cells_.size() < rows * stride_) cells_.resize(rows * stride_);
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

// The non-zero n[v, k] of a block: feature v owns the next sizes[v] factors and counts.
struct BlockCounts {
  std::vector<Factor> sizes;
  std::vector<Factor> factors;
  std::vector<std::int64_t> counts;

  bool operator==(const BlockCounts&) const = default;
};

// The loadings phi are absent on purpose: each sweep draws them from `feature_counts`, a block
// at a time, so no features x factors array ever exists.
struct State {
  std::uint64_t sweeps = 0;
  double gamma0 = 1;
  double c = 1;
  Table<double> lambda;     // One row
  Table<double> theta0;     // Sequences x factors
  Table<double> theta;      // Steps x factors
  std::vector<double> c0;   // The rate of each sequence's step 0
  std::vector<double> c_t;  // The rate of each step
  std::vector<BlockCounts> feature_counts;

  bool operator==(const State&) const = default;
};

// An emptied factor almost never returns, so all start alive, and share `level` counts a step.
inline State initial_state(const Layout& layout, const Prior& prior, double level) {
  const double strength = level / static_cast<double>(prior.n_factors);
  const double lambda = prior.fixed_lambda.value_or(prior.lambda_prior ? 1 : strength);
  const std::size_t n_sequences = layout.sequences().size();
  State state;
  state.lambda = {1, prior.n_factors, lambda};
  state.theta0 = {n_sequences, prior.n_factors, strength / lambda};
  state.theta = {layout.n_steps(), prior.n_factors, strength / lambda};
  state.c0.assign(n_sequences, 1);
  state.c_t.assign(layout.n_steps(), 1);
  state.feature_counts.resize(layout.n_own_blocks());
  for (std::size_t own = 0; own < layout.n_own_blocks(); ++own) {
    state.feature_counts[own].sizes.resize(layout.blocks().length(layout.first_block() + own));
  }
  return state;
}

inline void validate(const State& state, const Layout& layout, const Prior& prior) {
  const auto fits = [&](const Table<double>& table, std::size_t rows) {
    return table.rows() == rows && table.columns() == prior.n_factors &&
           std::ranges::all_of(table.cells(), finite_non_negative);
  };
  const std::size_t n_sequences = layout.sequences().size();
  require(fits(state.lambda, 1) && fits(state.theta0, n_sequences) &&
              fits(state.theta, layout.n_steps()),
          "the state's lambda or theta has a wrong shape or value");
  require(state.c0.size() == n_sequences && state.c_t.size() == layout.n_steps() &&
              std::ranges::all_of(state.c0, finite_positive) &&
              std::ranges::all_of(state.c_t, finite_positive) && finite_positive(state.c) &&
              finite_non_negative(state.gamma0),
          "the state's rates have a wrong shape or value");
  require(state.feature_counts.size() == layout.n_own_blocks(), "the state has the wrong blocks");
  for (std::size_t own = 0; own < layout.n_own_blocks(); ++own) {
    const auto& [sizes, factors, counts] = state.feature_counts[own];
    require(sizes.size() == layout.blocks().length(layout.first_block() + own) &&
                std::reduce(sizes.begin(), sizes.end(), std::size_t{0}) == factors.size() &&
                counts.size() == factors.size() &&
                std::ranges::all_of(factors, [&](Factor k) { return k < prior.n_factors; }) &&
                std::ranges::all_of(counts, [](std::int64_t n) { return n > 0; }),
            "the state's feature counts have a wrong shape or value");
  }
}

}  // namespace gpdpfa
