// Picks a lane for each draw from a batch of categorical distributions.
//
// Each member's weights have been summed into one vector. Its lanes are summed in pairs, which
// makes a binary tree. A vector of draws, from any mix of the members, descends the trees.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <limits>

#include "gpdpfa/detail/random/stream.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

template <class Real>
class LaneTrees {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;  // Also the size of a batch

  struct Draws {
    Indices members;
    Indices nodes;  // Numbered across the members' trees, level by level
    Reals rests;    // Always strictly below the node's sum, so no empty child is entered
    Indices picks;
  };

  // `sum_of(member)` gives its vector. Returns the totals.
  [[gnu::always_inline]] Reals grow(auto sum_of) {
    simd::store(totals_.data(), grow_nodes(sum_of));
    return simd::load(totals_.data());
  }

  // Makes counts[i] draws from member i. `finish` turns an array of Draws, which have reached their
  // lanes, into picks. Each vector of those goes to take(members, picks, size).
  [[gnu::always_inline]] void draw(Stream& rng, Indices counts, auto finish, auto take) const {
    const Indices ends = simd::running_sum(counts);
    const Index total = ends[width - 1];
    for (Index first = 0; first < total;) {
      Bundle draws = start(rng, ends, first);
      descend(draws);
      finish(draws, total - first);
#pragma GCC unroll 2
      for (const Draws& some : draws) {
        take(some.members, some.picks, std::clamp<Index>(total - first, 0, width));
        first += width;
      }
    }
  }

  [[nodiscard, gnu::always_inline]] std::array<Draws, 1> draw_one_each(Stream& rng) const {
    const Indices members = simd::lane_numbers<Index>();
    std::array<Draws, 1> draws{
        {{members, members, rng.uniforms<Real>() * simd::load(totals_.data()), {}}}};
    descend(draws);
    return draws;
  }

 private:
  // Two vectors go through each step together, so that their long latencies overlap.
  using Bundle = std::array<Draws, 2>;

  // The sums of the nodes that fill a vector for `Members` members, from member `First` on.
  template <std::size_t Members = width, std::size_t First = 0>
  [[gnu::always_inline]] Reals grow_nodes(auto sum_of) {
    if constexpr (Members == 1) {
      return sum_of(First);
    } else {
      const Reals low = grow_nodes<Members / 2, First>(sum_of);
      const Reals high = grow_nodes<Members / 2, First + Members / 2>(sum_of);
      const Reals left = simd::every_other<0>(low, high);
      simd::store(&lefts_[((width + First) / Members - 1) * width], left);
      return left + simd::every_other<1>(low, high);
    }
  }

  // Gives each draw from `first` on its member. Those past the end repeat the last one's.
  [[gnu::always_inline]] Bundle start(Stream& rng, Indices ends, Index first) const {
    const auto table = simd::to_array(ends);
    Bundle draws{};
#pragma GCC unroll 2
    for (Draws& some : draws) {
      const Indices number =
          simd::min(first + simd::lane_numbers<Index>(), simd::broadcast(table.back() - 1));
      first += width;
#pragma GCC unroll 4
      for (Index half = width / 2; half > 0; half /= 2) {
        const auto later = simd::look_up<1>(table.data(), some.members + (half - 1)) <= number;
        some.members = later ? some.members + half : some.members;
      }
      some.nodes = some.members;
      some.rests = rng.uniforms<Real>() * simd::look_up<1>(totals_.data(), some.members);
    }
    return draws;
  }

  template <std::size_t Vectors = 1>
  [[gnu::always_inline]] void descend(auto& draws) const {
    if constexpr (Vectors < width) {
#pragma GCC unroll 2
      for (Draws& some : draws) {
        const Reals left = simd::look_up<Vectors>(&lefts_[(Vectors - 1) * width], some.nodes);
        const auto right = left <= some.rests;
        some.nodes += some.nodes;
        some.nodes = right ? some.nodes + 1 : some.nodes;
        // The subtraction can round up to the right child's sum.
        constexpr Real just_below_one = 1 - std::numeric_limits<Real>::epsilon() / 2;
        some.rests = right ? (some.rests - left) * just_below_one : some.rests;
      }
      descend<2 * Vectors>(draws);
    }
  }

  // The sums of the left children. The level that fills n vectors starts at vector n - 1.
  alignas(Reals) std::array<Real, (width - 1) * width> lefts_{};
  std::array<Real, width> totals_{};
};

}  // namespace gpdpfa::detail
