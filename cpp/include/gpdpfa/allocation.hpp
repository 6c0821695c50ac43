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
  // `starts` bounds the cells of the block's features. With `measure`, returns what they add to
  // the log-likelihood of a matrix of zeros, factorials aside.
  double allocate(Stream& rng, const Data& data, std::span<const std::int64_t> starts,
                  const StepWeights<Real>& weights, const BlockLoadings<Real>& loadings,
                  Tally& tally, bool measure) {
    ones_.assign(weights.stride(), 0);
    std::fill_n(ones_.begin(), weights.factors().size(), Real{1});
    by_feature_.fill(ones_.data());
    by_step_.fill(ones_.data());
    Cursor cursor{.cell = starts.front(), .feature_end = starts.front()};
    simd::Doubles log_odds{};
    while (cursor.cell < starts.back()) {
      load_batch(cursor, data, starts, weights, loadings, tally);
      simd::store(totals_.data(), odds_.weigh(by_feature_, by_step_, weights.stride()));
      for (std::size_t i = 0; i < width; ++i) rates_[i] *= totals_[i];
      if (measure) log_odds += batch_log_odds();
      draw_latent_counts(rng);
      divide_counts(rng, weights, tally);
      tally.close_features(1);
    }
    tally.close_features(0);
    return simd::sum(log_odds);
  }

 private:
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr std::int64_t most_tokens = 24 * tokens_per_binomial;

  struct Cursor {
    std::int64_t cell = 0;
    std::int64_t feature_end = 0;
    std::size_t next_feature = 0;
    const Real* phi = nullptr;
    std::int64_t* totals = nullptr;
  };

  // The lanes past the last cell get a count of zero.
  void load_batch(Cursor& cursor, const Data& data, std::span<const std::int64_t> starts,
                  const StepWeights<Real>& weights, const BlockLoadings<Real>& loadings,
                  Tally& tally) {
    Cursor at = cursor;
    const auto size = std::min(width, static_cast<std::size_t>(starts.back() - at.cell));
    const std::int32_t* steps = data.steps.data() + at.cell;
    const std::int64_t* observed = data.counts.data() + at.cell;
    const Real* relative = weights.relative(0);
    const double* scales = weights.scales().data();
    std::int64_t* step_counts = tally.by_step()[0];
    const std::size_t weights_stride = weights.stride();
    const std::size_t counts_stride = tally.by_step().stride();
    for (std::size_t i = 0; i < size; ++i, ++at.cell) {
      if (at.cell == at.feature_end) {
        while ((at.feature_end = starts[++at.next_feature]) == at.cell) {
        }
        at.phi = loadings.row(at.next_feature - 1);
        at.totals = tally.open_feature(at.next_feature - 1);
      }
      const auto t = static_cast<std::size_t>(steps[i]);
      by_feature_[i] = at.phi;
      by_step_[i] = relative + t * weights_stride;
      places_[i] = {step_counts + t * counts_stride, at.totals};
      rates_[i] = scales[t];
      counts_[i] = observed[i];
    }
    for (std::size_t i = size; i < width; ++i) {
      rates_[i] = 0;
      counts_[i] = 0;
    }
    cursor = at;
  }

  void draw_latent_counts(Stream& rng) {
    for (std::size_t i = 0; i < width; i += simd::lanes<double>) {
      const auto observed = simd::load(&counts_[i]);
      Likelihood::draw_latent_counts(rng, simd::load(&rates_[i]), &counts_[i]);
      simd::for_each_lane(simd::bits(observed < 0), [&](std::size_t lane) {
        counts_[i + lane] = poisson(rng, rates_[i + lane]);
      });
    }
  }

  void divide_counts(Stream& rng, const StepWeights<Real>& weights, Tally& tally) {
    if (weights.factors().size() == 1) {
      for (std::size_t i = 0; i < width; ++i) {
        if (counts_[i] > 0) tally.add(places_[i], 0, counts_[i]);
      }
      return;
    }
    unsigned awkward = simd::bits(simd::load(totals_.data()) <= smallest_total);
    for (std::size_t i = 0; i < width; i += simd::lanes<double>) {
      awkward |= simd::bits(simd::load(&counts_[i]) > most_tokens) << i;
    }
    if (awkward != 0) [[unlikely]] {
      simplify(rng, awkward, tally);
    }
    const auto tokens = odds_.draw(rng, counts_);
    tally.add_tokens(places_.data(), tokens.members, tokens.picks, tokens.size);
  }

  // Leaves each awkward cell with a small count, and with weights that have not underflowed.
  [[gnu::noinline]] void simplify(Stream& rng, unsigned awkward, Tally& tally) {
    const std::size_t stride = ones_.size();
    light_.reshape(width, stride);
    simd::for_each_lane(awkward, [&](std::size_t i) {
      if (counts_[i] == 0) return;
      const std::span<Real> light(light_[i], stride);
      // If every product underflows, the step's weights decide, and failing those, chance alone.
      if (multiply(by_feature_[i], by_step_[i], light) <= smallest_total &&
          multiply(ones_.data(), by_step_[i], light) <= smallest_total) {
        std::ranges::copy(ones_, light.begin());
      }
      counts_[i] = heavy_.peel(rng, counts_[i], light, [&](std::size_t slot, std::int64_t share) {
        tally.add(places_[i], slot, share);
      });
      by_feature_[i] = light.data();
      by_step_[i] = ones_.data();
    });
    odds_.weigh(by_feature_, by_step_, stride);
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
    for (std::size_t i = 0; i < width; i += simd::lanes<double>) {
      const auto count = __builtin_convertvector(simd::load(&counts_[i]), simd::Doubles);
      const auto rate = simd::load(&rates_[i]);
      // A missing cell takes back the -rate that it was charged as a zero.
      sum += count > 0 ? Likelihood::log_odds(count, rate) : rate;
    }
    return sum;
  }

  static constexpr Real smallest_total =
      std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();

  Categoricals<Real> odds_;
  std::array<double, width> rates_{};
  std::array<std::int64_t, width> counts_{};  // As observed, then latent
  std::array<Real, width> totals_{};
  typename Categoricals<Real>::Arrays by_feature_{};
  typename Categoricals<Real>::Arrays by_step_{};
  std::array<Tally::Place, width> places_{};
  Table<Real> light_;
  simd::Array<Real> ones_;
  HeavyCategories heavy_;
};

}  // namespace gpdpfa
