// Adds allocated counts up by step, n[t, k], and by feature, n[v, k].
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <utility>
#include <vector>

#include "gpdpfa/state.hpp"

namespace gpdpfa {

// Only the few features of the current batch have dense rows, which they take from a ring.
class Tally {
 public:
  struct Place {
    std::int64_t* by_step;
    std::int64_t* by_feature;
  };

  // `contended` says that other threads add to `by_step` too.
  void begin_block(const std::vector<Factor>& factors, Table<std::int64_t>& by_step, bool contended,
                   std::size_t n_features) {
    factors_ = factors.data();
    by_step_ = &by_step;
    contended_ = contended;
    block_.sizes.assign(n_features, 0);
    block_.factors.clear();
    block_.counts.clear();
    ring_.reshape(ring_size, factors.size());  // It is all zeros between blocks.
    opened_ = closed_ = 0;
  }

  [[nodiscard]] Table<std::int64_t>& by_step() const { return *by_step_; }

  // Features open in order, and at most `ring_size` are open at once.
  std::int64_t* open_feature(std::size_t feature) {
    features_[opened_ % ring_size] = feature;
    return ring_[opened_++ % ring_size];
  }

  // Moves all but the newest `keep` open features to the sparse result.
  void close_features(std::size_t keep) {
    for (; closed_ + keep < opened_; ++closed_) {
      const std::size_t before = block_.counts.size();
      move_non_zeros(ring_[closed_ % ring_size]);
      block_.sizes[features_[closed_ % ring_size]] =
          static_cast<Factor>(block_.counts.size() - before);
    }
  }

  [[nodiscard]] const BlockCounts& block() const { return block_; }

  // Token i belongs to places[cells[i]], and goes to the factor in slots[i].
  template <class Index>
  void add_tokens(const Place* places, const Index* cells, const Index* slots, std::size_t size) {
    const Factor* factors = factors_;
    std::size_t i = 0;
    // Four at a time, addresses first: some processors let no load pass a store until they
    // know where that store goes.
    for (const std::size_t end = contended_ ? 0 : size; i + 4 <= end; i += 4) {
      std::array<std::int64_t*, 8> totals;
#pragma GCC unroll 4
      for (std::size_t j = 0; j < 4; ++j) {
        const Place& place = places[cells[i + j]];
        totals[j] = place.by_step + factors[slots[i + j]];
        totals[j + 4] = place.by_feature + slots[i + j];
      }
#pragma GCC unroll 8
      for (std::int64_t* total : totals) ++*total;
    }
    for (; i < size; ++i) add(places[cells[i]], static_cast<std::size_t>(slots[i]), 1);
  }

  void add(Place place, std::size_t slot, std::int64_t count) {
    std::int64_t* by_step = place.by_step + factors_[slot];
    if (contended_) {
      __atomic_fetch_add(by_step, count, __ATOMIC_RELAXED);
    } else {
      *by_step += count;
    }
    place.by_feature[slot] += count;
  }

 private:
  static constexpr std::size_t ring_size = 32;

  void move_non_zeros(std::int64_t* row) {
    const std::size_t stride = ring_.stride();
    for (std::size_t first = 0; first < stride; first += 64) {
      std::uint64_t found = 0;
      for (std::size_t i = first; i < std::min(first + 64, stride); i += simd::lanes<double>) {
        found |= std::uint64_t{simd::bits(0 - simd::load(row + i))} << (i - first);
      }
      for (; found != 0; found &= found - 1) {
        const std::size_t slot = first + static_cast<std::size_t>(std::countr_zero(found));
        block_.factors.push_back(factors_[slot]);
        block_.counts.push_back(std::exchange(row[slot], 0));
      }
    }
  }

  const Factor* factors_ = nullptr;
  Table<std::int64_t>* by_step_ = nullptr;
  bool contended_ = false;
  BlockCounts block_;
  Table<std::int64_t> ring_;  // By slot
  std::array<std::size_t, ring_size> features_{};
  std::size_t opened_ = 0;
  std::size_t closed_ = 0;
};

}  // namespace gpdpfa
