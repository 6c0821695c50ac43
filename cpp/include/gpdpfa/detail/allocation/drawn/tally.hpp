// Adds allocated counts up by step, n[t, k], and by feature, n[v, k].
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <utility>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

// A block's features are allocated a tile at a time.
inline constexpr std::size_t features_per_tile = 64;

// It counts by slot, and only the features of the current tile have dense rows. A place is an
// offset into one of the two tables.
template <class Place>
class Tally {
 public:
  using Places = simd::Vec<Place>;

  // `contended` says that other threads add to `by_step` too.
  void begin_block(Table<std::int64_t>& by_step, bool contended, std::size_t feature_stride) {
    by_step_ = &by_step;
    contended_ = contended;
    block_.clear();
    by_feature_.reshape(features_per_tile, feature_stride);  // It is all zeros between tiles.
  }

  [[nodiscard]] std::size_t step_stride() const { return by_step_->stride(); }
  [[nodiscard]] const BlockCounts& block() const { return block_; }

  void add(Place step_place, Place feature_place, std::int64_t count) {
    std::int64_t* by_step = (*by_step_)[0] + step_place;
    if (contended_) {
      __atomic_fetch_add(by_step, count, __ATOMIC_RELAXED);
    } else {
      *by_step += count;
    }
    by_feature_[0][feature_place] += count;
  }

  // A count for each of as many as `size` slots in a row; the other lanes are zero.
  template <class V>
  void add_run(Place step_place, Place feature_place, V counts, std::size_t size) {
    using T = simd::Element<V>;
    if (contended_) {
      return simd::for_each_lane(simd::bits(counts > 0), [&](std::size_t i) {
        const auto lane = static_cast<Place>(i);
        add(step_place + lane, feature_place + lane, static_cast<std::int64_t>(counts[i]));
      });
    }
    constexpr std::size_t run = simd::lanes<std::int64_t>;
    const auto whole = simd::to_array(__builtin_convertvector(counts, simd::Vec<simd::Index<T>>));
    for (std::size_t i = 0; i < whole.size() && i < size; i += run) {
      for (std::int64_t* total : {(*by_step_)[0] + step_place, by_feature_[0] + feature_place}) {
        simd::store(total + i, simd::load(total + i) + simd::load_as<std::int64_t>(&whole[i], run));
      }
    }
  }

  // One token for each of the first `size` lanes. They wait until a long loop is worth while.
  void add_tokens(Places step_places, Places feature_places, std::size_t size) {
    const std::size_t waiting = waiting_;
    simd::store(&step_places_[waiting], step_places);
    simd::store(&feature_places_[waiting], feature_places);
    waiting_ = waiting + size;
    if (waiting + size >= most_waiting) add_waiting_tokens();
  }

  void add_chosen_tokens(Places step_places, Places feature_places, unsigned chosen) {
    simd::store_selected(&step_places_[waiting_], step_places, chosen);
    waiting_ += simd::store_selected(&feature_places_[waiting_], feature_places, chosen);
    if (waiting_ >= most_waiting) add_waiting_tokens();
  }

  // Moves the tile's rows to the sparse result.
  void close_tile(std::size_t n_features, const std::vector<Factor>& factors) {
    add_waiting_tokens();
    for (std::size_t feature = 0; feature < n_features; ++feature) {
      const std::size_t before = block_.counts.size();
      move_non_zeros(by_feature_[feature], factors.data());
      block_.sizes.push_back(static_cast<Factor>(block_.counts.size() - before));
    }
  }

 private:
  static constexpr std::size_t most_waiting = 256;

  [[gnu::noinline]] void add_waiting_tokens() {
    const std::size_t size = std::exchange(waiting_, 0);
    std::int64_t* by_step = (*by_step_)[0];
    std::int64_t* by_feature = by_feature_[0];
    std::size_t i = 0;
    // Four at a time, addresses first: some processors let no load pass a store until they
    // know where that store goes.
    for (const std::size_t end = contended_ ? 0 : size; i + 4 <= end; i += 4) {
      std::array<std::int64_t*, 8> totals;
#pragma GCC unroll 4
      for (std::size_t j = 0; j < 4; ++j) {
        totals[j] = by_step + step_places_[i + j];
        totals[j + 4] = by_feature + feature_places_[i + j];
      }
#pragma GCC unroll 8
      for (std::int64_t* total : totals) ++*total;
    }
    // An atomic addition would wait out its cache miss alone.
    for (std::size_t j = i; j < size; ++j) __builtin_prefetch(by_step + step_places_[j], 1);
    for (; i < size; ++i) add(step_places_[i], feature_places_[i], 1);
  }

  void move_non_zeros(std::int64_t* row, const Factor* factors) {
    take_non_zeros(row, by_feature_.stride(), [&](std::size_t slot, std::int64_t count) {
      block_.factors.push_back(factors[slot]);
      block_.counts.push_back(count);
    });
  }

  std::array<Place, most_waiting + simd::lanes<Place>> step_places_{};
  std::array<Place, most_waiting + simd::lanes<Place>> feature_places_{};
  std::size_t waiting_ = 0;
  Table<std::int64_t>* by_step_ = nullptr;
  bool contended_ = false;
  BlockCounts block_;
  Table<std::int64_t> by_feature_;
};

}  // namespace gpdpfa::detail
