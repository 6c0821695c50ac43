// Eqs. 1 and 9: the latent count of each stored cell, and its division among the factors.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <span>

#include "gpdpfa/likelihood.hpp"
#include "gpdpfa/loadings.hpp"
#include "gpdpfa/random/categorical.hpp"
#include "gpdpfa/random/multinomial.hpp"
#include "gpdpfa/tally.hpp"

namespace gpdpfa {

// One thread's workspace. Cells go through it in batches, one to a vector lane.
template <class Likelihood, class Real>
class Allocator {
 public:
  void begin_block(const StepWeights<Real>& weights, Table<std::int64_t>& by_step, bool contended) {
    weights_ = &weights;
    tally_.begin_block(by_step, contended, weights.stride());
    light_.reshape(width, weights.stride());
    ones_.assign(weights.stride(), 0);
    std::fill_n(ones_.begin(), weights.factors().size(), Real{1});
  }

  // `starts` bounds the cells of the block's features. With `measure`, returns what they add to
  // the log-likelihood of a matrix of zeros, factorials aside.
  double allocate(Stream& rng, const Layout& layout, std::span<const std::int64_t> starts,
                  const BlockLoadings<Real>& loadings, bool measure) {
    simd::Doubles log_odds{};
    for (std::size_t first = 0; first + 1 < starts.size(); first += features_per_tile) {
      const std::size_t n_features = std::min(features_per_tile, starts.size() - 1 - first);
      const auto end = static_cast<std::size_t>(starts[first + n_features]);
      phi_ = loadings.row(first);
      for (auto cell = static_cast<std::size_t>(starts[first]); cell < end; cell += width) {
        load_batch(layout, cell, std::min(width, end - cell));
        totals_ = odds_.weigh({phi_, feature_rows_.data()},
                              {weights_->relative(0), weight_rows_.data()}, weights_->stride());
        if (measure) log_odds += batch_log_odds();
        draw_latent_counts(rng);
        divide_counts(rng);
      }
      tally_.close_tile(n_features, weights_->factors());
    }
    return simd::sum(log_odds);
  }

  [[nodiscard]] const BlockCounts& feature_counts() const { return tally_.block(); }

 private:
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  using Place = simd::Word<Real>;
  using Places = simd::Vec<Place>;
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr Index most_tokens = 24 * tokens_per_binomial;
  static_assert(most_tokens < largest_noted_count);
  static constexpr Real smallest_total =
      std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();

  // The lanes past the last cell get a count of zero.
  void load_batch(const Layout& layout, std::size_t first, std::size_t size) {
    observed_ = layout.data().counts.subspan(first, size);
    const auto steps = read_ahead(layout.data().steps, first, size);
    const auto notes = read_ahead(std::span(layout.cell_notes()), first, size);
    const auto stride = static_cast<Place>(weights_->stride());
    simd::store(steps_.data(), steps);
    simd::store(weight_rows_.data(), steps * stride);
    simd::store(step_rows_.data(), steps * static_cast<Place>(tally_.step_stride()));
    simd::store(feature_rows_.data(), notes % features_per_tile * stride);
    counts_ = std::bit_cast<Indices>(notes / features_per_tile);
  }

  // Among all the scattered reads, the processor does not notice these two streams.
  static Places read_ahead(auto values, std::size_t first, std::size_t size) {
    __builtin_prefetch(&values[std::min(first + 128, values.size() - 1)]);
    return simd::load_as<Place>(&values[first], size);
  }

  [[nodiscard]] double rate(std::size_t cell) const {
    return weights_->scales()[steps_[cell]] * totals_[cell];
  }

  void draw_latent_counts(Stream& rng) {
    auto awkward = (counts_ > most_tokens) | (totals_ <= smallest_total);
    const auto present = counts_ > 0;
    if constexpr (Likelihood::has_latent_counts) {
      const auto rates =
          totals_ * simd::gather(weights_->rounded_scales(), simd::load(steps_.data()));
      awkward |= rates >= Real{largest_small_rate};
      counts_ = __builtin_convertvector(
          Likelihood::draw_latent_counts(rng, rates, present & ~awkward), Indices);
    }
    simd::for_each_lane(simd::bits(present & awkward),
                        [&](std::size_t cell) { settle_alone(rng, cell); });
  }

  // For a cell that is missing, or large, or whose weights have underflowed.
  [[gnu::noinline]] void settle_alone(Stream& rng, std::size_t cell) {
    const std::int64_t count =
        observed_[cell] == missing_count
            ? poisson(rng, rate(cell))
            : Likelihood::draw_latent_count(rng, rate(cell), observed_[cell]);
    const bool is_plain = count <= most_tokens && totals_[cell] > smallest_total;
    counts_[cell] = is_plain ? static_cast<Index>(count) : 0;
    if (is_plain || count == 0) return;
    if (weights_->factors().size() == 1) return give(cell, 0, count);

    const std::span<Real> light(light_[cell], light_.stride());
    const Real* by_step = weights_->relative(steps_[cell]);
    // If every product underflows, the step's weights decide, and failing those, chance alone.
    if (multiply(phi_ + feature_rows_[cell], by_step, light) <= smallest_total &&
        multiply(ones_.data(), by_step, light) <= smallest_total) {
      std::ranges::copy(ones_, light.begin());
    }
    leftovers_[cell] = static_cast<Index>(heavy_.peel(
        rng, count, light, [&](std::size_t slot, std::int64_t n) { give(cell, slot, n); }));
  }

  void divide_counts(Stream& rng) {
    if (weights_->factors().size() == 1) {
      for (std::size_t cell = 0; cell < observed_.size(); ++cell) give(cell, 0, counts_[cell]);
      return;
    }
    deal_tokens(rng, counts_);
    if (simd::any(leftovers_ > 0)) [[unlikely]] {
      std::array<Place, width> rows{};
      const std::array<Place, width> zeros{};
      simd::store(rows.data(), simd::lane_numbers<Place>() * static_cast<Place>(light_.stride()));
      odds_.weigh({light_[0], rows.data()}, {ones_.data(), zeros.data()}, light_.stride());
      deal_tokens(rng, std::exchange(leftovers_, Indices{}));
    }
  }

  void deal_tokens(Stream& rng, Indices counts) {
    odds_.draw(rng, counts, [this](Indices cells, Indices picks, Index size) {
      const auto slots = std::bit_cast<Places>(picks);
      tally_.add_tokens(simd::look_up<1>(step_rows_.data(), cells) + slots,
                        simd::look_up<1>(feature_rows_.data(), cells) + slots,
                        static_cast<std::size_t>(size));
    });
  }

  void give(std::size_t cell, std::size_t slot, std::int64_t count) {
    const auto offset = static_cast<Place>(slot);
    tally_.add(step_rows_[cell] + offset, feature_rows_[cell] + offset, count);
  }

  static Real multiply(const Real* a, const Real* b, std::span<Real> products) {
    simd::Vec<Real> sum{};
    for (std::size_t i = 0; i < products.size(); i += width) {
      simd::store(&products[i], simd::load(a + i) * simd::load(b + i));
      sum += simd::load(&products[i]);
    }
    return simd::sum(sum);
  }

  [[nodiscard]] simd::Doubles batch_log_odds() const {
    simd::Doubles sum{};
    for (std::size_t first = 0; first < observed_.size(); first += simd::lanes<double>) {
      const std::size_t size = std::min(simd::lanes<double>, observed_.size() - first);
      const auto counts = simd::load_as<double>(&observed_[first], size);
      const auto rates =
          simd::by_lane<double>([&](std::size_t lane) { return rate(first + lane); });
      // A missing cell takes back the -rate that it was charged as a zero.
      sum += counts > 0 ? Likelihood::log_odds(counts, rates) : -counts * rates;
    }
    return sum;
  }

  // The batch. A row is the offset at which a cell's row starts in a table.
  simd::Vec<Real> totals_{};
  Indices counts_{};     // As noted, then the tokens to deal
  Indices leftovers_{};  // The tokens that the light factors of awkward cells still get
  std::array<Place, width> steps_{};
  std::array<Place, width> weight_rows_{};
  std::array<Place, width> step_rows_{};
  std::array<Place, width> feature_rows_{};
  std::span<const std::int64_t> observed_;

  const StepWeights<Real>* weights_ = nullptr;
  const Real* phi_ = nullptr;  // Of the tile
  Categoricals<Real> odds_;
  Tally<Place> tally_;
  Table<Real> light_;
  simd::Array<Real> ones_;
  HeavyCategories heavy_;
};

}  // namespace gpdpfa
