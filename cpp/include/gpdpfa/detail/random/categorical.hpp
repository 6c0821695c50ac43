// A batch of categorical distributions whose weights are the products of two arrays.
//
// A member's weights lie in rows of one vector each. They are summed down the rows, and the
// lanes' totals are summed in pairs, which makes a binary tree. A vector of draws, from any mix
// of the members, descends the trees to find its lanes, and then finds its rows in those lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <limits>

#include "gpdpfa/detail/random/stream.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

template <class Real>
class Categoricals {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;  // Also the size of a batch
  // At or below this, a member's weights have lost their precision.
  static constexpr Real smallest_total =
      std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();

  // Member i's array starts at base + offsets[i].
  struct Arrays {
    const Real* base;
    const simd::Word<Real>* offsets;
  };

  // Member i weighs a[i] * b[i], of `size` numbers in whole vectors. Returns the totals.
  Reals weigh(Arrays a, Arrays b, std::size_t size) {
    rows_ = size / width;
    if (sums_.size() < width * size) sums_.resize(width * size);
    with_rows([&](auto rows) { simd::store(totals_.data(), grow(a, b, sums_.data(), rows)); });
    return simd::load(totals_.data());
  }

  // Makes counts[i] draws from member i, whose total must then be positive. No zero weight is
  // picked. Each vector of draws goes to take(members, picks, size).
  template <class Take>
  void draw(Stream& rng, Indices counts, Take take) const {
    const Indices ends = simd::running_sum(counts);
    const Index total = ends[width - 1];
    for (Index first = 0; first < total;) {
      Bundle draws = start(rng, ends, first);
      descend(draws);
      if constexpr (simd::shuffled_vectors<Real> < 2) {
        find_rows(draws, rows_);  // Narrow shuffles would need a turn for each member.
      } else {
        with_rows([&](auto rows) { find_rows(draws, rows); });
      }
#pragma GCC unroll 2
      for (const Draws& some : draws) {
        take(some.members, some.picks, std::clamp<Index>(total - first, 0, width));
        first += width;
      }
    }
  }

  // One draw from each member. A member whose total is zero gives any category.
  [[nodiscard]] Indices draw_one_each(Stream& rng) const {
    const Indices members = simd::lane_numbers<Index>();
    std::array<Draws, 1> draws{
        {{members, members, rng.uniforms<Real>() * simd::load(totals_.data()), {}}}};
    descend(draws);
    find_rows(draws, rows_);
    return draws[0].picks;
  }

 private:
  struct Draws {
    Indices members;
    Indices nodes;  // Numbered across the members' trees, level by level
    Reals rests;    // Always strictly below the node's sum, so no empty child is entered
    Indices picks;
  };
  // Two vectors go through each step together, so that their long latencies overlap.
  using Bundle = std::array<Draws, 2>;

  // Short loops over rows run much faster when their length is a constant.
  template <std::size_t Rows = 1>
  [[gnu::always_inline]] void with_rows(auto work) const {
    if constexpr (Rows * width > 128 || simd::shuffled_vectors<Real> == 0) {
      work(rows_);
    } else {
      rows_ == Rows ? work(std::integral_constant<std::size_t, Rows>{}) : with_rows<Rows + 1>(work);
    }
  }

  // The sums of the nodes that fill a vector for `Members` members, from member `First` on.
  template <std::size_t Members = width, std::size_t First = 0>
  [[gnu::always_inline]] Reals grow(Arrays a, Arrays b, Real* sums, auto rows) {
    if constexpr (Members == 1) {
      return sum_rows(a.base + a.offsets[First], b.base + b.offsets[First], sums + First * width,
                      rows);
    } else {
      const Reals low = grow<Members / 2, First>(a, b, sums, rows);
      const Reals high = grow<Members / 2, First + Members / 2>(a, b, sums, rows);
      const Reals left = simd::every_other<0>(low, high);
      simd::store(&lefts_[((width + First) / Members - 1) * width], left);
      return left + simd::every_other<1>(low, high);
    }
  }

  [[gnu::always_inline]] static Reals sum_rows(const Real* a, const Real* b, Real* sums,
                                               std::size_t rows) {
    Reals sum = simd::load(a) * simd::load(b);
    for (std::size_t row = 1; row < rows; ++row) {
      simd::store(sums + (row - 1) * row_stride, sum);
      sum += simd::load(a + row * width) * simd::load(b + row * width);
    }
    return sum;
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

  template <std::size_t Rows>
  [[gnu::always_inline]] void find_rows(auto& draws,
                                        std::integral_constant<std::size_t, Rows> /*rows*/) const {
#pragma GCC unroll 2
    for (Draws& some : draws) some.picks = pick_by_shuffles<Rows>(some);
  }

  // Few rows: a vector's members are consecutive, so shuffles fetch their running sums.
  template <std::size_t Rows>
  [[nodiscard, gnu::always_inline]] Indices pick_by_shuffles(const Draws& some) const {
    constexpr std::size_t at_once = simd::shuffled_vectors<Real>;
    const Indices turns = some.members >> std::countr_zero(at_once);
    std::array<Reals, Rows - 1> passed{};
    for (Index turn = turns[0]; turn <= turns[width - 1]; ++turn) {
      const Real* sums = &sums_[static_cast<std::size_t>(turn) * at_once * width];
#pragma GCC unroll 16
      for (Reals& sum : passed) {
        const Reals found = simd::look_up<at_once>(sums, some.nodes);
        sum = turns == turn ? found : sum;
        sums += row_stride;
      }
    }
    Indices picks = some.nodes & Index{width - 1};
#pragma GCC unroll 16
    for (const Reals& sum : passed) picks = sum <= some.rests ? picks + Index{width} : picks;
    return picks;
  }

  // Any number of rows: bisection, which moves each node to the place of its row in sums_.
  [[gnu::always_inline]] void find_rows(auto& draws, std::size_t rows) const {
    for (; rows > 1; rows -= rows / 2) {
      const auto jump = static_cast<Index>(rows / 2 * row_stride);
      const Real* passed = &sums_[(rows / 2 - 1) * row_stride];
#pragma GCC unroll 2
      for (Draws& some : draws) {
        some.nodes += (simd::gather(passed, some.nodes) <= some.rests) & jump;
      }
    }
#pragma GCC unroll 2
    for (Draws& some : draws) {
      const Indices row = some.nodes >> std::countr_zero(row_stride);
      some.picks = row * Index{width} + (some.nodes & Index{width - 1});
    }
  }

  static constexpr std::size_t row_stride = width * width;

  // The sums of the left children. The level that fills n vectors starts at vector n - 1.
  alignas(Reals) std::array<Real, (width - 1) * width> lefts_{};
  std::array<Real, width> totals_{};
  simd::Array<Real> sums_;  // Running sums: rows x members x lanes
  std::size_t rows_ = 0;
};

}  // namespace gpdpfa::detail
