// Eqs. 1 and 9: the latent count of each stored cell, which `CellAllocator` divides among the
// factors.
#pragma once

#include <algorithm>
#include <array>
#include <span>

#include "gpdpfa/detail/allocation/drawn/cell_allocator.hpp"
#include "gpdpfa/detail/model/likelihood.hpp"
#include "gpdpfa/detail/random/binomial.hpp"
#include "gpdpfa/detail/updates/dispersion.hpp"

namespace gpdpfa::detail {

inline constexpr std::uint16_t largest_noted_count =
    std::numeric_limits<std::uint16_t>::max() / features_per_tile;

// For each cell: the place of its feature in its tile, plus features_per_tile times its count.
// A count that is missing or does not fit reads as largest_noted_count.
inline std::vector<std::uint16_t> note_cells(const Layout& layout) {
  std::vector<std::uint16_t> notes(layout.data().counts.size());
  for (std::size_t own = 0, cell = 0; own < layout.n_own_blocks(); ++own) {
    const auto starts = layout.block_starts(own);
    for (std::size_t v = 0; v + 1 < starts.size(); ++v) {
      for (; std::cmp_less(cell, starts[v + 1]); ++cell) {
        const auto count = std::min<std::uint64_t>(layout.data().counts[cell], largest_noted_count);
        notes[cell] = static_cast<std::uint16_t>(v % features_per_tile + features_per_tile * count);
      }
    }
  }
  return notes;
}

// One thread's workspace. Cells go through it in batches, one to a vector lane.
template <class Likelihood, class Real>
class TileAllocator {
 public:
  // `kept` is the share of the latent counts to keep, which only a burn-in puts below 1.
  void begin_block(const StepWeights<Real>& weights, Table<std::int64_t>& by_step, bool contended,
                   double kept) {
    weights_ = &weights;
    kept_ = kept;
    cell_allocator_.begin_block(weights, by_step, contended);
  }

  struct Tile {
    std::span<const std::int64_t> starts;  // They bound the cells of its features
    std::span<const std::uint16_t> notes;  // Of all cells
    const Real* phi;
    double* log_dispersions;  // With bursts
    bool steers;              // Whether to note the fit that steer_dispersions needs
  };

  // With `measure`, returns what the tile's cells add to the log-likelihood of a matrix of
  // zeros, factorials aside.
  double allocate(Stream& rng, const Layout& layout, Tile tile, bool measure) {
    simd::Doubles log_odds{};
    Ingredients<Real> source(rng);
    tile_ = tile;
    cell_allocator_.begin_tile(tile.phi);
    if constexpr (Likelihood::has_bursts) bursts_.assign(tile.starts.size() - 1, {});
    const bool thins_first = counts_are_latent && kept_ < 1 && !measure;
    const auto end = static_cast<std::size_t>(tile.starts.back());
    for (auto cell = static_cast<std::size_t>(tile.starts.front()); cell < end; cell += width) {
      load_batch(layout, cell, std::min(width, end - cell));
      if (thins_first && !simd::any(cells_.counts == largest_noted_count)) {
        thin(source);  // Most cells are then empty, and need no weighing.
        cell_allocator_.postpone(rng, cells_);
        continue;
      }
      totals_ = cell_allocator_.weigh(cells_);
      if (const auto coverage = layout.data().coverage; !coverage.empty()) [[unlikely]] {
        totals_ *= simd::load_as<Real>(&coverage[cell], observed_.size());
      }
      if (measure) log_odds += batch_log_odds();
      draw_latent_counts(rng, source);
      Likelihood::is_binary ? cell_allocator_.allocate_mostly_ones(rng, cells_)
                            : cell_allocator_.allocate(rng, cells_);
    }
    cell_allocator_.close_tile(rng, tile.starts.size() - 1);
    return simd::sum(log_odds);
  }

  // Of the last tile's features.
  [[nodiscard]] std::span<const BurstCounts> bursts() const { return bursts_; }
  [[nodiscard]] const BlockCounts& feature_counts() const {
    return cell_allocator_.feature_counts();
  }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr bool counts_are_latent = !Likelihood::is_binary && !Likelihood::has_bursts;

  // The lanes past the last cell get a count of zero.
  void load_batch(const Layout& layout, std::size_t first, std::size_t size) {
    observed_ = layout.data().counts.subspan(first, size);
    const Indices notes = read_ahead(tile_.notes, first, size);
    cells_ = {read_ahead(layout.data().steps, first, size), notes & Index{features_per_tile - 1},
              notes >> std::countr_zero(features_per_tile)};
  }

  // Among all the scattered reads, the processor does not notice these two streams.
  static Indices read_ahead(auto values, std::size_t first, std::size_t size) {
    __builtin_prefetch(&values[std::min(first + 128, values.size() - 1)]);
    return simd::load_as<Index>(&values[first], size);
  }

  [[nodiscard]] double rate(std::size_t cell) const {
    return weights_->scales()[static_cast<std::size_t>(cells_.steps[cell])] * totals_[cell];
  }

  [[nodiscard]] double log_dispersion(std::size_t cell) const {
    return Likelihood::has_bursts ? tile_.log_dispersions[cells_.features[cell]] : 0;
  }

  void draw_latent_counts(Stream& rng, Ingredients<Real>& source) {
    auto awkward = cells_.counts > (Likelihood::has_bursts ? 48 : largest_noted_count - 1);
    if constexpr (!counts_are_latent) {
      const Reals rates = totals_ * simd::gather(weights_->rounded_scales(), cells_.steps);
      awkward |= totals_ <= CellAllocator<Real>::smallest_total;
      if constexpr (Likelihood::is_binary) awkward |= rates >= Real{largest_small_rate};
      awkward &= cells_.counts > 0;
      const auto seen = awkward ? Reals{} : __builtin_convertvector(cells_.counts, Reals);
      if constexpr (Likelihood::is_binary) {
        set_counts(Likelihood::draw_latent_counts(rng, rates, seen > 0));
      } else {
        set_counts(draw_bursts(rng, seen, rates));
      }
    }
    if (kept_ < 1) thin(source);
    simd::for_each_lane(simd::bits(awkward), [&](std::size_t cell) { settle_alone(rng, cell); });
  }

  void set_counts(Reals counts) { cells_.counts = __builtin_convertvector(counts, Indices); }

  void thin(Ingredients<Real>& source) {
    set_counts(binomials(source, __builtin_convertvector(cells_.counts, Reals),
                         simd::broadcast(static_cast<Real>(kept_))));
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
    BurstCounts& own = bursts_[static_cast<std::size_t>(cells_.features[cell])];
    own.counts += count;
    own.followers += count - bursts;
    if (tile_.steers && count > 0) own.note_fit(count, rate(cell));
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
    const bool fits = count < largest_noted_count;
    cells_.counts[cell] = fits ? static_cast<Index>(count) : 0;
    if (!fits) cell_allocator_.allocate_alone(rng, cell, count);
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

  typename CellAllocator<Real>::Cells cells_{};  // Their counts are as noted, and then latent
  Reals totals_{};
  std::span<const std::int64_t> observed_;

  const StepWeights<Real>* weights_ = nullptr;
  double kept_ = 1;
  Tile tile_{};
  std::vector<BurstCounts> bursts_;
  CellAllocator<Real> cell_allocator_;
};

}  // namespace gpdpfa::detail
