// The collapsed route's view of the data: features of like length side by side, one to a lane.
//
// A feature is a column of slots. A slot is one observed count, or a whole cell whose count is
// latent: a one, or a missing cell.
#pragma once

#include <algorithm>
#include <tuple>
#include <vector>

#include "gpdpfa/detail/model/layout.hpp"
#include "gpdpfa/detail/simd/vector.hpp"

namespace gpdpfa::detail {

inline std::int64_t count_slots(const Data& data, std::size_t column) {
  std::int64_t sum = 0;
  for (auto cell = data.column_starts[column]; cell < data.column_starts[column + 1]; ++cell) {
    sum += std::abs(data.counts[static_cast<std::size_t>(cell)]);
  }
  return sum;
}

template <class Real>
struct FeatureGroup {
  simd::Vec<simd::Index<Real>> columns{};
  std::size_t size = 0;  // The lanes in use
  std::size_t first_row = 0;
  std::size_t end_row = 0;

  void scatter(simd::Vec<Real> values, std::span<float> by_column) const {
    for (std::size_t lane = 0; lane < size; ++lane) {
      by_column[static_cast<std::size_t>(columns[lane])] = static_cast<float>(values[lane]);
    }
  }
};

// The unit of work for a thread. Its groups' rows of slots lie end to end.
template <class Real>
struct FeatureBatch {
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr Index no_step = -1;
  static constexpr Index missing_place = -1;

  std::vector<FeatureGroup<Real>> groups;
  std::vector<Indices> steps;   // `no_step` below a feature's last slot
  std::vector<Indices> places;  // Of each count in its cell; empty if all slots are seen cells

  [[nodiscard]] Indices places_in(std::size_t row) const {
    return places.empty() ? Indices{} : places[row];
  }

  // The first of the columns is the longest.
  void add_group(const Data& data, std::span<const std::uint32_t> columns, bool has_places) {
    FeatureGroup<Real>& group = groups.emplace_back();
    group.size = columns.size();
    group.first_row = steps.size();
    group.end_row = group.first_row + static_cast<std::size_t>(count_slots(data, columns.front()));
    steps.resize(group.end_row, Indices{} + no_step);
    if (has_places) places.resize(group.end_row);
    for (std::size_t lane = 0; lane < columns.size(); ++lane) {
      const std::size_t v = columns[lane];
      group.columns[lane] = static_cast<Index>(v);
      std::size_t row = group.first_row;
      for (auto cell = data.column_starts[v]; cell < data.column_starts[v + 1]; ++cell) {
        const std::int64_t count = data.counts[static_cast<std::size_t>(cell)];
        for (Index place = 0; place < std::abs(count); ++place, ++row) {
          steps[row][lane] = data.steps[static_cast<std::size_t>(cell)];
          if (has_places) places[row][lane] = count == missing_count ? missing_place : place;
        }
      }
    }
  }
};

// Of the own features that have cells. Lanes that end together waste no work.
template <class Real>
std::vector<FeatureBatch<Real>> group_features(const Layout& layout, bool is_binary) {
  constexpr std::size_t window = 1 << 15;  // Features that are sorted together, and fit the cache
  constexpr std::size_t rows_per_batch = 256;
  std::vector<std::int64_t> lengths(layout.n_own_features());
  std::vector<std::uint32_t> order;
  for (std::uint32_t v = 0; v < lengths.size(); ++v) {
    lengths[v] = count_slots(layout.data(), v);
    if (lengths[v] > 0) order.push_back(v);
  }
  std::vector<FeatureBatch<Real>> batches;
  for (std::size_t first = 0; first < order.size(); first += window) {
    auto rest = std::span(order).subspan(first, std::min(window, order.size() - first));
    std::ranges::sort(rest, {}, [&](std::uint32_t v) { return std::pair(-lengths[v], v); });
    while (!rest.empty()) {
      if (batches.empty() || batches.back().steps.size() >= rows_per_batch) batches.emplace_back();
      const std::size_t size = std::min(simd::lanes<Real>, rest.size());
      batches.back().add_group(layout.data(), rest.first(size),
                               !is_binary || layout.has_missing_cells());
      rest = rest.subspan(size);
    }
  }
  for (FeatureBatch<Real>& batch : batches) {
    batch.steps.shrink_to_fit();
    batch.places.shrink_to_fit();
  }
  return batches;
}

}  // namespace gpdpfa::detail
