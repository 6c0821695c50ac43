// Adds allocated counts up by step, n[t, k], and by feature, n[v, k].
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "gpdpfa/state.hpp"

namespace gpdpfa {

// Tokens wait in a queue, so that drawing them needs no loop over each cell's count.
template <class Real>
class Tally {
 public:
  using Index = simd::Index<Real>;

  // `contended` says that other threads add to `by_step` too.
  void begin_block(const std::vector<Factor>& factors, Table<std::int64_t>& by_step, bool contended,
                   BlockCounts& by_feature) {
    factors_ = factors.data();
    by_step_ = &by_step;
    contended_ = contended;
    by_feature_ = &by_feature;
    by_feature.sizes.clear();
    by_feature.factors.clear();
    by_feature.counts.clear();
    feature_totals_.assign(by_step.columns(), 0);
    touched_.resize(by_step.columns() + 1);
    n_touched_ = n_queued_ = 0;
  }

  // The first `count` lanes each hold the slot of one token.
  void add_tokens(std::int32_t step, simd::Vec<Index> slots, std::size_t count) {
    simd::store(&queued_slots_[n_queued_], slots);
    simd::store(&queued_steps_[n_queued_], simd::broadcast<Index>(step));
    n_queued_ += count;
    if (n_queued_ > queue_length) flush();
  }

  void add(std::int32_t step, std::size_t slot, std::int64_t count) {
    if (count == 0) return;
    const Factor k = factors_[slot];
    add_to((*by_step_)[static_cast<std::size_t>(step)][k], count, contended_);
    if (feature_totals_[k] == 0) touched_[n_touched_++] = k;
    feature_totals_[k] += count;
  }

  void end_feature() {
    flush();
    by_feature_->sizes.push_back(static_cast<Factor>(n_touched_));
    for (std::size_t i = 0; i < n_touched_; ++i) {
      by_feature_->factors.push_back(touched_[i]);
      by_feature_->counts.push_back(std::exchange(feature_totals_[touched_[i]], 0));
    }
    n_touched_ = 0;
  }

 private:
  static constexpr std::size_t queue_length = 512;

  static void add_to(std::int64_t& total, std::int64_t count, bool contended) {
    if (contended) {
      __atomic_fetch_add(&total, count, __ATOMIC_RELAXED);
    } else {
      total += count;
    }
  }

  void flush() { contended_ ? flush<true>() : flush<false>(); }

  // Members go into locals first: the compiler must assume that a count's store changes them.
  template <bool Contended>
  void flush() {
    std::int64_t* by_step = (*by_step_)[0];
    std::int64_t* totals = feature_totals_.data();
    const std::size_t stride = by_step_->stride();
    const std::size_t n_queued = std::exchange(n_queued_, 0);
    std::size_t n_touched = n_touched_;
    for (std::size_t i = 0; i < n_queued; ++i) {
      const Factor k = factors_[queued_slots_[i]];
      add_to(by_step[static_cast<std::size_t>(queued_steps_[i]) * stride + k], 1, Contended);
      touched_[n_touched] = k;
      n_touched += totals[k]++ == 0 ? 1 : 0;
    }
    n_touched_ = n_touched;
  }

  const Factor* factors_ = nullptr;
  Table<std::int64_t>* by_step_ = nullptr;
  BlockCounts* by_feature_ = nullptr;
  bool contended_ = false;
  std::vector<std::int64_t> feature_totals_;
  std::vector<Factor> touched_;
  std::size_t n_touched_ = 0;
  std::array<Index, queue_length + simd::lanes<Real>> queued_slots_{};
  std::array<Index, queue_length + simd::lanes<Real>> queued_steps_{};
  std::size_t n_queued_ = 0;
};

}  // namespace gpdpfa
