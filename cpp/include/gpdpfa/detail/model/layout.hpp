// How the observations divide into sequences of steps and blocks of features.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>
#include <utility>
#include <vector>

#include "gpdpfa/data.hpp"
#include "gpdpfa/detail/random/poisson.hpp"
#include "gpdpfa/detail/support/check.hpp"
#include "gpdpfa/detail/support/parallel.hpp"

namespace gpdpfa::detail {

// A block is the unit of work for threads and machines. Its gammas should fit the cache, and
// there should be few blocks, as machines exchange a sum for each.
inline Runs feature_blocks(std::size_t n_features) {
  return {n_features, std::min(n_features, std::clamp<std::size_t>(n_features / 256, 64, 2048))};
}

struct Sequence {
  std::size_t begin = 0;
  std::size_t observed_end = 0;  // The steps from here on are a forecast
  std::size_t end = 0;
};

// Data that have been checked, so that no index in them leads out of bounds.
class Layout {
 public:
  Layout(Data data, std::int64_t largest_count)
      : data_(std::move(data)), blocks_(feature_blocks(data_.n_features)) {
    require(data_.n_steps >= 1 && data_.n_steps <= std::numeric_limits<std::int32_t>::max(),
            "the number of steps must be between 1 and 2^31 - 1");
    require(data_.n_features >= 1 && data_.n_features < std::size_t{1} << 48,
            "the number of features must be between 1 and 2^48");
    find_sequences();
    check_cells(largest_count);
    first_block_ = block_starting_at(data_.first_feature);
    end_block_ = block_starting_at(data_.first_feature + data_.column_starts.size() - 1);
    check_modes();
    check_numeric();
    stack_covariates();
  }

  [[nodiscard]] const Data& data() const { return data_; }
  [[nodiscard]] std::size_t n_steps() const { return data_.n_steps; }
  [[nodiscard]] const std::vector<Sequence>& sequences() const { return sequences_; }
  [[nodiscard]] const Runs& blocks() const { return blocks_; }
  [[nodiscard]] std::size_t first_block() const { return first_block_; }
  [[nodiscard]] std::size_t n_own_blocks() const { return end_block_ - first_block_; }
  [[nodiscard]] std::size_t n_own_features() const { return data_.column_starts.size() - 1; }
  [[nodiscard]] std::int64_t own_total() const { return total_; }
  // Those of a tensor's modes that have a Dirichlet of their own.
  [[nodiscard]] std::span<const Categories> dirichlets() const {
    return std::span(data_.modes).first(data_.undirected ? 1 : data_.modes.size());
  }
  // The numbers in one factor's loadings, and how many of them each block of counts has here.
  [[nodiscard]] std::size_t n_loadings() const {
    std::size_t levels = 0;
    for (const Categories& mode : dirichlets()) levels += mode.n_levels;
    return data_.is_tensor() ? levels : data_.n_features;
  }
  [[nodiscard]] std::vector<std::size_t> count_blocks() const {
    std::vector<std::size_t> sizes;
    sizes.reserve(data_.modes.size() + n_own_blocks());
    for (const Categories& mode : dirichlets()) sizes.push_back(mode.n_levels);
    for (std::size_t block = first_block_; !data_.is_tensor() && block < end_block_; ++block) {
      sizes.push_back(blocks_.length(block));
    }
    return sizes;
  }
  [[nodiscard]] bool has_effects() const {
    return !data_.covariates.empty() || !data_.numeric.empty();
  }
  // The covariates' levels are stacked in one table of effects. These give its rows.
  [[nodiscard]] std::size_t n_effects() const { return first_effects_.back(); }
  [[nodiscard]] std::size_t first_effect(std::size_t which) const { return first_effects_[which]; }
  [[nodiscard]] std::span<const std::uint32_t> effect_rows(std::size_t step) const {
    return {effect_rows_.data() + step * data_.covariates.size(), data_.covariates.size()};
  }
  // Of one of the own blocks: its first column, and the bounds of its features' cells.
  [[nodiscard]] std::size_t first_column(std::size_t own) const {
    return blocks_.begin(first_block_ + own) - data_.first_feature;
  }
  [[nodiscard]] std::span<const std::int64_t> block_starts(std::size_t own) const {
    return data_.column_starts.subspan(first_column(own), blocks_.length(first_block_ + own) + 1);
  }
  [[nodiscard]] bool has_missing_cells() const { return has_missing_cells_; }

  // An observed step's must stay positive, and no other's can change.
  void set_exposure(std::size_t step, double exposure) { data_.exposure[step] = exposure; }

 private:
  void find_sequences() {
    if (data_.exposure.empty()) data_.exposure.assign(data_.n_steps, 1);
    if (data_.lengths.empty()) data_.lengths.push_back(data_.n_steps);
    require(data_.exposure.size() == data_.n_steps, "exposure needs one value for each step");
    require(std::ranges::all_of(data_.exposure, finite_non_negative),
            "exposure must be finite and not negative");
    std::size_t begin = 0;
    for (const std::size_t length : data_.lengths) {
      require(length >= 1 && length <= data_.n_steps - begin, "lengths must add up to the steps");
      std::size_t observed_end = begin + length;
      while (observed_end > begin && data_.exposure[observed_end - 1] == 0) --observed_end;
      sequences_.push_back({begin, observed_end, begin + length});
      begin += length;
    }
    require(begin == data_.n_steps, "lengths must add up to the steps");
  }

  void check_cells(std::int64_t largest_count) {
    const auto starts = data_.column_starts;
    require(!starts.empty() && starts.front() == 0 && std::ranges::is_sorted(starts) &&
                std::cmp_equal(starts.back(), data_.steps.size()) &&
                data_.steps.size() == data_.counts.size(),
            "column_starts must rise from 0 to the number of cells");
    require(
        (data_.coverage.empty() || data_.coverage.size() == data_.counts.size()) &&
            std::ranges::all_of(data_.coverage, [](float part) { return part > 0 && part <= 1; }),
        "coverage needs a value above 0 and at most 1 for each cell");
    for (std::size_t cell = 0; cell < data_.steps.size(); ++cell) {
      const std::int32_t step = data_.steps[cell];
      const std::int64_t count = data_.counts[cell];
      require(step >= 0 && std::cmp_less(step, data_.n_steps), "a cell's step is out of range");
      require(data_.exposure[static_cast<std::size_t>(step)] > 0,
              "a cell lies in an unobserved step");
      require(count == missing_count || (count >= 1 && count <= largest_count),
              "a cell's count is out of range");
      has_missing_cells_ |= count == missing_count;
      total_ += std::max<std::int64_t>(count, 0);
      require(total_ <= max_count, "the counts add up to more than 2^53");
    }
  }

  static bool labels_each(const Categories& categories, std::size_t size) {
    const auto is_level = [&](std::int32_t level) {
      return level >= 0 && std::cmp_less(level, categories.n_levels);
    };
    return categories.of.size() == size && categories.n_levels < std::size_t{1} << 31 &&
           std::ranges::all_of(categories.of, is_level);
  }

  void check_modes() const {
    for (const Categories& mode : data_.modes) {
      require(n_own_features() == data_.n_features, "a tensor cannot be sharded");
      require(labels_each(mode, data_.n_features), "a mode needs a level for each feature");
    }
    require(!data_.undirected ||
                (data_.modes.size() == 2 && data_.modes[0].n_levels == data_.modes[1].n_levels),
            "undirected pairs need two modes with the same levels");
  }

  void check_numeric() const {
    for (const std::vector<double>& values : data_.numeric) {
      require(values.size() == data_.n_steps &&
                  std::ranges::all_of(values, [](double z) { return std::isfinite(z); }),
              "a numeric covariate needs a finite value for each step");
    }
  }

  void stack_covariates() {
    const std::size_t n_covariates = data_.covariates.size();
    effect_rows_.resize(data_.n_steps * n_covariates);
    for (std::size_t j = 0; j < n_covariates; ++j) {
      const Categories& levels = data_.covariates[j];
      require(labels_each(levels, data_.n_steps), "a covariate needs a level for each step");
      for (std::size_t t = 0; t < data_.n_steps; ++t) {
        effect_rows_[t * n_covariates + j] = static_cast<std::uint32_t>(n_effects() + levels.of[t]);
      }
      first_effects_.push_back(n_effects() + levels.n_levels);
    }
  }

  [[nodiscard]] std::size_t block_starting_at(std::size_t feature) const {
    std::size_t block = 0;
    while (block < blocks_.count() && blocks_.begin(block) < feature) ++block;
    require(blocks_.begin(block) == feature, "the columns must be whole blocks of features");
    return block;
  }

  Data data_;
  Runs blocks_;
  std::vector<Sequence> sequences_;
  std::vector<std::size_t> first_effects_{0};
  std::vector<std::uint32_t> effect_rows_;
  std::size_t first_block_ = 0;
  std::size_t end_block_ = 0;
  std::int64_t total_ = 0;
  bool has_missing_cells_ = false;
};

}  // namespace gpdpfa::detail
