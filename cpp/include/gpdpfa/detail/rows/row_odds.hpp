// The odds of each factor for the slot in each lane: its row's urn times its feature's loadings.
//
// They lie in lines of one vector each, as in random/categorical.hpp. But each member has an urn of
// its own here, and beside those a running sum for every line would not stay in the cache. So the
// sums are kept for strips of lines, and a draw adds up the rest of its strip again.
#pragma once

#include <array>

#include "gpdpfa/detail/random/lane_trees.hpp"
#include "gpdpfa/detail/rows/loading_bounds.hpp"
#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

template <class Real>
class RowOdds {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;
  // A draw may read past the end of a row, so the urns and the bounds need so many more rows.
  static constexpr std::size_t slack = 4;

  // Returns the totals. Those past the first `active` are zero.
  [[gnu::noinline]] Reals weigh(const Table<Real>& urns, const simd::Coarse* bounds,
                                const simd::Word<Real>* offsets, std::size_t active) {
    urns_ = &urns;
    bounds_ = bounds;
    offsets_ = offsets;
    lines_ = urns.stride() / width;
    strip_ = lines_ > most_kept ? long_strip : 1;
    starts_.resize(lines_ * strip_stride);
    for (std::size_t i = 0; i < active; ++i) {
      const Real* urn = urns[i];
      const simd::Coarse* own = bounds + offsets[i];
      Real* starts = &starts_[i * width];
      totals_[i] =
          strip_ == 1 ? sum_lines<1>(urn, own, starts) : sum_lines<long_strip>(urn, own, starts);
    }
    std::fill(totals_.begin() + static_cast<std::ptrdiff_t>(active), totals_.end(), Reals{});
    return trees_.grow([&](std::size_t i) { return totals_[i]; });
  }

  // Makes counts[i] draws for lane i. Each vector of them goes to take(lanes, factors, size).
  void draw(Stream& rng, Indices counts, auto take) const {
    const auto finish = [&](auto& draws, Index left) {
      for (Draws& some : draws) {
        if (left > 0) some.picks = find_factors(some);
        left -= Index{width};
      }
    };
    trees_.draw(rng, counts, finish, take);
  }

  // By the loadings themselves in the `exact` lanes, and by their bounds in the others. A lane
  // whose total is zero gives any factor.
  [[nodiscard, gnu::always_inline]] Indices draw_one_each(Stream& rng,
                                                          BoundedLoadings<Real> loadings,
                                                          Indices exact) const {
    Indices picks = propose(rng);
    const auto offsets = simd::load(offsets_);
    for (Indices wanted = exact; simd::any(wanted);) {
      wanted = loadings.rejects(rng, offsets + std::bit_cast<simd::Vec<simd::Word<Real>>>(picks),
                                wanted);
      if (simd::any(wanted)) picks = wanted ? propose(rng) : picks;
    }
    return picks;
  }

 private:
  using Draws = typename LaneTrees<Real>::Draws;
  static constexpr std::size_t most_kept = 8;  // Lines that each have their sum
  static constexpr std::size_t long_strip = slack;
  static constexpr std::size_t strip_stride = width * width;

  [[nodiscard]] Indices propose(Stream& rng) const {
    return find_factors(trees_.draw_one_each(rng)[0]);
  }

  template <std::size_t Strip>
  [[gnu::always_inline]] Reals sum_lines(const Real* urn, const simd::Coarse* bounds,
                                         Real* starts) const {
    const auto term = [&](std::size_t line) {
      return simd::load(urn + line * width) * simd::load_wide<Real>(bounds + line * width);
    };
    Reals sum{};
    std::size_t line = 0;
    for (const std::size_t lines = lines_; line + Strip <= lines; line += Strip) {
      simd::store(starts, sum);
      starts += strip_stride;
      Reals part = term(line);
#pragma GCC unroll 4
      for (std::size_t i = 1; i < Strip; ++i) part += term(line + i);
      sum += part;
    }
    if (Strip > 1 && line < lines_) simd::store(starts, sum);
    for (; Strip > 1 && line < lines_; ++line) sum += term(line);
    return sum;
  }

  [[nodiscard, gnu::noinline]] Indices find_factors(const Draws& draws) const {
    Indices factors = draws.nodes & Index{width - 1};
    Reals passed{};
    for (std::size_t strip = 1; strip * strip_ < lines_; ++strip) {
      const Reals start = look_up(&starts_[strip * strip_stride], draws);
      factors = start <= draws.rests ? factors + static_cast<Index>(strip_ * width) : factors;
      passed = start <= draws.rests ? start : passed;
    }
    if (strip_ > 1) factors = within_strip(draws.members, factors, draws.rests - passed);
    // Rounding may leave a little past the lane's end.
    return simd::min(factors, Indices{} + static_cast<Index>(urns_->columns() - 1));
  }

  // Each draw's entry in a table of members x lanes.
  [[gnu::always_inline]] static Reals look_up(const Real* table, const Draws& draws) {
    if constexpr (simd::shuffled_vectors<Real> < 2) {
      return simd::gather_by_memory(table, draws.nodes);
    } else {
      return simd::look_up<width>(table, draws.nodes);
    }
  }

  [[nodiscard, gnu::always_inline]] Indices within_strip(Indices members, Indices factors,
                                                         Reals rests) const {
    const auto in_urns = simd::to_array(members * static_cast<Index>(urns_->stride()) + factors);
    const auto in_bounds = simd::to_array(simd::look_up<1>(offsets_, members) +
                                          std::bit_cast<simd::Vec<simd::Word<Real>>>(factors));
    const Real* urns = (*urns_)[0];
#pragma GCC unroll 4
    for (std::size_t line = 0; line + 1 < long_strip; ++line) {
      const auto bounds = simd::by_lane<simd::Word<Real>>(
          [&](std::size_t i) { return bounds_[in_bounds[i] + line * width]; });
      rests -= simd::by_lane<Real>([&](std::size_t i) {
                 return urns[static_cast<std::size_t>(in_urns[i]) + line * width];
               }) *
               simd::widen_lanes<Real>(bounds);
      factors = rests >= 0 ? factors + Index{width} : factors;
    }
    return factors;
  }

  LaneTrees<Real> trees_;
  std::array<Reals, width> totals_{};
  simd::Array<Real> starts_;  // Strips x members x lanes: the sums of the strips before
  const Table<Real>* urns_ = nullptr;
  const simd::Coarse* bounds_ = nullptr;
  const simd::Word<Real>* offsets_ = nullptr;
  std::size_t lines_ = 0;
  std::size_t strip_ = 1;  // In lines
};

}  // namespace gpdpfa::detail
