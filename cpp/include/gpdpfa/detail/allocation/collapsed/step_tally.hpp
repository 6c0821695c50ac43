// Adds clusters to n[t, k]. They wait for a loop of their own, where many cache misses overlap.
#pragma once

#include <array>
#include <utility>

#include "gpdpfa/detail/simd/lookup.hpp"
#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

template <class Real>
class StepTally {
 public:
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  // `is_contended` says that other threads add to the table too. A null table takes nothing.
  StepTally(Table<std::int64_t>* table, bool is_contended)
      : table_(table),
        stride_(table == nullptr ? 0 : static_cast<Index>(table->stride())),
        is_contended_(is_contended) {}

  [[gnu::always_inline]] void add(Indices steps, Indices factors, Indices sizes) {
    const unsigned chosen = simd::bits(sizes > 0);
    simd::store_selected(&places_[waiting_], steps * stride_ + factors, chosen);
    waiting_ += simd::store_selected(&sizes_[waiting_], sizes, chosen);
    if (waiting_ >= most_waiting) flush();
  }

  [[gnu::noinline]] void flush() {
    const std::size_t size = std::exchange(waiting_, 0);
    if (table_ == nullptr) return;
    std::int64_t* counts = (*table_)[0];
    for (std::size_t i = 0; i < size; ++i) __builtin_prefetch(counts + places_[i], 1);
    for (std::size_t i = 0; i < size; ++i) {
      std::int64_t* count = counts + places_[i];
      is_contended_ ? __atomic_fetch_add(count, sizes_[i], __ATOMIC_RELAXED) : * count += sizes_[i];
    }
  }

 private:
  static constexpr std::size_t most_waiting = 256;

  std::array<Index, most_waiting + simd::lanes<Real>> places_;
  std::array<Index, most_waiting + simd::lanes<Real>> sizes_;
  std::size_t waiting_ = 0;
  Table<std::int64_t>* table_;
  Index stride_;
  bool is_contended_;
};

}  // namespace gpdpfa::detail
