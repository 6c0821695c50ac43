// Eqs. 1 and 9: the latent count of each stored cell, and its division among the factors.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <span>

#include "gpdpfa/dispersion.hpp"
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
  // `kept` is the share of the latent counts to keep, which only a burn-in puts below 1.
  void begin_block(const StepWeights<Real>& weights, Table<std::int64_t>& by_step, bool contended,
                   double kept) {
    weights_ = &weights;
    kept_ = kept;
    tally_.begin_block(by_step, contended, weights.stride());
    light_.reshape(width, weights.stride());
    ones_.assign(weights.stride(), 0);
    std::fill_n(ones_.begin(), weights.factors().size(), Real{1});
  }

  struct Tile {
    std::span<const std::int64_t> starts;  // They bound the cells of its features
    const Real* phi;
    double* log_dispersions;  // With bursts
    bool steers;              // Whether to note the fit that steer_dispersions needs
  };

  // With `measure`, returns what the tile's cells add to the log-likelihood of a matrix of
  // zeros, factorials aside.
  double allocate(Stream& rng, const Layout& layout, Tile tile, bool measure) {
    simd::Doubles log_odds{};
    tile_ = tile;
    if constexpr (Likelihood::has_bursts) bursts_.assign(tile.starts.size() - 1, {});
    const auto end = static_cast<std::size_t>(tile.starts.back());
    for (auto cell = static_cast<std::size_t>(tile.starts.front()); cell < end; cell += width) {
      load_batch(layout, cell, std::min(width, end - cell));
      totals_ = odds_.weigh({tile.phi, feature_rows_.data()},
                            {weights_->relative(0), weight_rows_.data()}, weights_->stride());
      if (const auto coverage = layout.data().coverage; !coverage.empty()) [[unlikely]] {
        totals_ *= simd::load_as<Real>(&coverage[cell], observed_.size());
      }
      if (measure) log_odds += batch_log_odds();
      draw_latent_counts(rng);
      divide_counts(rng);
    }
    tally_.close_tile(tile.starts.size() - 1, weights_->factors());
    return simd::sum(log_odds);
  }

  // Of the last tile's features.
  [[nodiscard]] std::span<const BurstCounts> bursts() const { return bursts_; }
  [[nodiscard]] const BlockCounts& feature_counts() const { return tally_.block(); }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  using Place = simd::Word<Real>;
  using Places = simd::Vec<Place>;
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr Index most_tokens = 8 * tokens_per_binomial;
  static_assert(most_tokens < std::min<Index>(largest_noted_count, most_trials_by_lane));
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
    if constexpr (Likelihood::has_bursts) simd::store(features_.data(), notes % features_per_tile);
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

  [[nodiscard]] double log_dispersion(std::size_t cell) const {
    return Likelihood::has_bursts ? tile_.log_dispersions[features_[cell]] : 0;
  }

  void draw_latent_counts(Stream& rng) {
    const Index largest = Likelihood::has_bursts ? 48 : most_tokens;
    auto awkward = (counts_ > largest) | (totals_ <= smallest_total);
    Reals rates{};
    if constexpr (Likelihood::is_binary || Likelihood::has_bursts) {
      rates = totals_ * simd::gather(weights_->rounded_scales(), steps_.data());
    }
    if constexpr (Likelihood::is_binary) awkward |= rates >= Real{largest_small_rate};
    awkward &= counts_ > 0;
    if (Likelihood::is_binary || Likelihood::has_bursts || kept_ < 1) {
      auto latent = awkward ? Reals{} : __builtin_convertvector(counts_, Reals);
      if constexpr (Likelihood::is_binary) {
        latent = Likelihood::draw_latent_counts(rng, rates, latent > 0);
      }
      if constexpr (Likelihood::has_bursts) latent = draw_bursts(rng, latent, rates);
      if (kept_ < 1)
        latent = binomial_by_lane(rng, latent, simd::broadcast(static_cast<Real>(kept_)));
      counts_ = __builtin_convertvector(latent, Indices);
    }
    simd::for_each_lane(simd::bits(awkward), [&](std::size_t cell) { settle_alone(rng, cell); });
  }

  Reals draw_bursts(Stream& rng, Reals counts, Reals rates) {
    const auto q = simd::by_lane<Real>([&](std::size_t cell) { return log_dispersion(cell); });
    const Reals bursts = crt_by_lane(rng, counts, rates / q);
    for (std::size_t cell = 0; cell < observed_.size(); ++cell) {
      note_bursts(cell, counts[cell], bursts[cell]);
    }
    return bursts;
  }

  void note_bursts(std::size_t cell, double count, double bursts) {
    bursts_[features_[cell]].counts += count;
    bursts_[features_[cell]].followers += count - bursts;
    if (tile_.steers && count > 0) bursts_[features_[cell]].note_fit(count, rate(cell));
  }

  // For a cell that is missing, or large, or whose weights have underflowed.
  [[gnu::noinline]] void settle_alone(Stream& rng, std::size_t cell) {
    const std::int64_t seen = observed_[cell];
    std::int64_t count = seen == missing_count ? poisson(rng, rate(cell))
                                               : Likelihood::draw_latent_count(
                                                     rng, rate(cell), seen, log_dispersion(cell));
    if (Likelihood::has_bursts && seen != missing_count) {
      note_bursts(cell, static_cast<double>(seen), static_cast<double>(count));
    }
    count = binomial(rng, count, kept_);
    const bool is_plain = count <= most_tokens && totals_[cell] > smallest_total;
    counts_[cell] = is_plain ? static_cast<Index>(count) : 0;
    if (is_plain || count == 0) return;
    if (weights_->factors().size() == 1) return give(cell, 0, count);

    const std::span<Real> light(light_[cell], light_.stride());
    const Real* by_step = weights_->relative(steps_[cell]);
    // If every product underflows, the step's weights decide, and failing those, chance alone.
    if (multiply(tile_.phi + feature_rows_[cell], by_step, light) <= smallest_total &&
        multiply(ones_.data(), by_step, light) <= smallest_total) {
      std::ranges::copy(ones_, light.begin());
    }
    heavy_[cell].choose(count, light);
    has_large_ = true;
  }

  void divide_counts(Stream& rng) {
    if (weights_->factors().size() == 1) {
      for (std::size_t cell = 0; cell < observed_.size(); ++cell) give(cell, 0, counts_[cell]);
      return;
    }
    deal_tokens(rng, counts_);
    if (std::exchange(has_large_, false)) [[unlikely]]
      divide_large_counts(rng);
  }

  // Binomials for their heavy factors, and tokens for the light ones.
  [[gnu::noinline]] void divide_large_counts(Stream& rng) {
    constexpr std::size_t group = simd::lanes<double>;
    Indices leftovers{};
    for (std::size_t first = 0; first < width; first += group) {
      const auto rests = HeavyCategories::peel(
          rng, std::span<HeavyCategories, group>(&heavy_[first], group),
          [&](std::size_t lane, std::size_t slot, std::int64_t n) { give(first + lane, slot, n); });
      for (std::size_t i = 0; i < group; ++i) leftovers[first + i] = static_cast<Index>(rests[i]);
    }
    std::array<Place, width> rows{};
    const std::array<Place, width> zeros{};
    simd::store(rows.data(), simd::lane_numbers<Place>() * static_cast<Place>(light_.stride()));
    odds_.weigh({light_[0], rows.data()}, {ones_.data(), zeros.data()}, light_.stride());
    deal_tokens(rng, leftovers);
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

  [[nodiscard]] simd::Doubles batch_log_odds() const {
    simd::Doubles sum{};
    for (std::size_t first = 0; first < observed_.size(); first += simd::lanes<double>) {
      const std::size_t size = std::min(simd::lanes<double>, observed_.size() - first);
      const auto counts = simd::load_as<double>(&observed_[first], size);
      const auto rates =
          simd::by_lane<double>([&](std::size_t lane) { return rate(first + lane); });
      const auto q =
          simd::by_lane<double>([&](std::size_t lane) { return log_dispersion(first + lane); });
      // A missing cell takes back the -rate that it was charged as a zero.
      sum += counts > 0 ? Likelihood::log_odds(counts, rates, q) : -counts * rates;
    }
    return sum;
  }

  // The batch. A row is the offset at which a cell's row starts in a table.
  Reals totals_{};
  Indices counts_{};  // As noted, then the tokens to deal
  bool has_large_ = false;
  std::array<Place, width> steps_{};
  std::array<Place, width> features_{};  // Within the tile
  std::array<Place, width> weight_rows_{};
  std::array<Place, width> step_rows_{};
  std::array<Place, width> feature_rows_{};
  std::span<const std::int64_t> observed_;

  const StepWeights<Real>* weights_ = nullptr;
  double kept_ = 1;
  Tile tile_{};
  std::vector<BurstCounts> bursts_;
  Categoricals<Real> odds_;
  Tally<Place> tally_;
  Table<Real> light_;
  simd::Array<Real> ones_;
  std::array<HeavyCategories, width> heavy_;
};

}  // namespace gpdpfa
