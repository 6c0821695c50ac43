// Eq. 1: divides each cell's count among the factors, by tokens if it is small and by binomials if
// it is large.
#pragma once

#include <array>

#include "gpdpfa/detail/allocation/drawn/tally.hpp"
#include "gpdpfa/detail/allocation/step_weights.hpp"
#include "gpdpfa/detail/random/categorical.hpp"
#include "gpdpfa/detail/random/multinomials.hpp"

namespace gpdpfa::detail {

template <class Real>
class CellAllocator {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr Real smallest_total = Categoricals<Real>::smallest_total;

  struct Cells {
    Indices steps;
    Indices features;  // Within the tile
    Indices counts;
  };

  void begin_block(const StepWeights<Real>& weights, Table<std::int64_t>& by_step, bool contended) {
    weights_ = &weights;
    feature_stride_ = simd::padded<Real>(weights.factors().size());
    tally_.begin_block(by_step, contended, feature_stride_);
    ones_.assign(feature_stride_, 0);
    std::fill_n(ones_.begin(), weights.factors().size(), Real{1});
  }

  void begin_tile(const Real* phi) { phi_ = phi; }

  // Returns each cell's rate over its step's scale. The functions that allocate need it first.
  Reals weigh(const Cells& cells) {
    const auto rows = [](Indices numbers, std::size_t stride) {
      return std::bit_cast<Places>(numbers) * static_cast<Place>(stride);
    };
    simd::store(weight_rows_.data(), rows(cells.steps, weights_->stride()));
    simd::store(step_rows_.data(), rows(cells.steps, tally_.step_stride()));
    simd::store(feature_rows_.data(), rows(cells.features, feature_stride_));
    if (has_one_factor()) {
      return totals_ = simd::gather(phi_, feature_rows_) *
                       simd::gather(weights_->relative(0), weight_rows_);
    }
    return totals_ = odds_.weigh({phi_, feature_rows_.data()},
                                 {weights_->relative(0), weight_rows_.data()}, feature_stride_);
  }

  void allocate(Stream& rng, const Cells& cells) { allocate_tokens(rng, tokens_of(rng, cells)); }

  // Quicker where nearly every count is 1: a token for each lane, and the few others later.
  void allocate_mostly_ones(Stream& rng, const Cells& cells) {
    const Indices tokens = tokens_of(rng, cells);
    const auto ones = tokens == 1;
    if (2 * std::popcount(simd::bits(ones)) <= static_cast<int>(width))
      return allocate_tokens(rng, tokens);
    const auto slots = std::bit_cast<Places>(odds_.draw_one_each(rng));
    tally_.add_chosen_tokens(simd::load(step_rows_.data()) + slots,
                             simd::load(feature_rows_.data()) + slots, simd::bits(ones));
    postpone(rng, {cells.steps, cells.features, ones ? Indices{} : tokens});
  }

  // Needs no weighing. The cells that have counts wait until they fill a batch.
  void postpone(Stream& rng, const Cells& cells) {
    const unsigned chosen = simd::bits(cells.counts > 0);
    simd::store_selected(&waiting_.steps[n_waiting_], cells.steps, chosen);
    simd::store_selected(&waiting_.features[n_waiting_], cells.features, chosen);
    n_waiting_ += simd::store_selected(&waiting_.counts[n_waiting_], cells.counts, chosen);
    if (n_waiting_ >= width) allocate_waiting(rng);
  }

  // One of the weighed cells, with any count.
  [[gnu::noinline]] void allocate_alone(Stream& rng, std::size_t cell, std::int64_t count) {
    if (has_one_factor()) return tally_.add(step_rows_[cell], feature_rows_[cell], count);
    const Real* phi = phi_ + feature_rows_[cell];
    const Real* by_step = weights_->relative(0) + weight_rows_[cell];
    // If every product underflows, the step's weights decide, and failing those, chance alone.
    if (totals_[cell] <= smallest_total) {
      phi = ones_.data();
      if (*std::max_element(by_step, by_step + feature_stride_) == 0) by_step = ones_.data();
    }
    const auto add_to = [&](auto& large) {
      large.rows[large.batch.size()] = {step_rows_[cell], feature_rows_[cell]};
      large.batch.add(count, phi, by_step, feature_stride_);
      if (large.batch.size() == large.rows.size()) allocate_large(rng, large);
    };
    count <= Multinomials<Real>::largest_count ? add_to(large_) : add_to(huge_);
  }

  void close_tile(Stream& rng, std::size_t n_features) {
    if (n_waiting_ > 0) allocate_waiting(rng);
    allocate_large(rng, large_);
    allocate_large(rng, huge_);
    tally_.close_tile(n_features, weights_->factors());
  }

  [[nodiscard]] const BlockCounts& feature_counts() const { return tally_.block(); }

 private:
  using Place = simd::Word<Real>;
  using Places = simd::Vec<Place>;
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr Index most_tokens = 40;  // Binomials cost about as much as this many.

  template <class T>
  struct Large {
    Multinomials<T> batch;
    std::array<std::pair<Place, Place>, simd::lanes<T>> rows;  // By step and by feature
  };

  [[nodiscard]] bool has_one_factor() const { return weights_->factors().size() == 1; }

  // Allocates the counts that tokens do not suit, and returns the others.
  [[gnu::always_inline]] Indices tokens_of(Stream& rng, const Cells& cells) {
    if (has_one_factor()) {
      for (std::size_t cell = 0; cell < width; ++cell) {
        tally_.add(step_rows_[cell], feature_rows_[cell], cells.counts[cell]);
      }
      return Indices{};
    }
    const auto apart =
        cells.counts > (totals_ > smallest_total ? Indices{} + most_tokens : Indices{});
    simd::for_each_lane(simd::bits(apart),
                        [&](std::size_t cell) { allocate_alone(rng, cell, cells.counts[cell]); });
    return apart ? Indices{} : cells.counts;
  }

  void allocate_tokens(Stream& rng, Indices tokens) {
    odds_.draw(rng, tokens, [this](Indices members, Indices picks, Index size) {
      const auto slots = std::bit_cast<Places>(picks);
      tally_.add_tokens(simd::look_up<1>(step_rows_.data(), members) + slots,
                        simd::look_up<1>(feature_rows_.data(), members) + slots,
                        static_cast<std::size_t>(size));
    });
  }

  [[gnu::noinline]] void allocate_waiting(Stream& rng) {
    const auto present = simd::lane_numbers<Index>() < static_cast<Index>(n_waiting_);
    const auto take = [&](auto& values) {
      const Indices taken = simd::load(values.data());
      simd::store(values.data(), simd::load(values.data() + width));
      return present ? taken : Indices{};
    };
    const Cells cells{take(waiting_.steps), take(waiting_.features), take(waiting_.counts)};
    n_waiting_ -= std::min(n_waiting_, width);
    weigh(cells);
    allocate(rng, cells);
  }

  template <class T>
  [[gnu::noinline]] void allocate_large(Stream& rng, Large<T>& large) {
    const std::size_t n_slots = weights_->factors().size();
    large.batch.draw(rng, [&](std::size_t member, std::size_t first, simd::Vec<T> counts) {
      const auto [step_row, feature_row] = large.rows[member];
      const auto slot = static_cast<Place>(first);
      if (first < n_slots)
        tally_.add_run(step_row + slot, feature_row + slot, counts, n_slots - first);
    });
  }

  // The weighed cells. A row is the offset at which a cell's row starts in a table.
  Reals totals_{};
  std::array<Place, width> weight_rows_{};
  std::array<Place, width> step_rows_{};
  std::array<Place, width> feature_rows_{};
  Categoricals<Real> odds_;

  struct {
    std::array<Index, 2 * width> steps, features, counts;
  } waiting_{};
  std::size_t n_waiting_ = 0;
  Large<Real> large_{};
  Large<double> huge_{};

  const StepWeights<Real>* weights_ = nullptr;
  const Real* phi_ = nullptr;
  std::size_t feature_stride_ = 0;
  Tally<Place> tally_;
  simd::Array<Real> ones_;
};

}  // namespace gpdpfa::detail
