// A batch of categorical distributions whose weights are the products of two arrays.
//
// A member's weights lie in rows of one vector each, and are summed down the rows. A draw finds its
// lane in the member's tree, and then its row in that lane.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <limits>

#include "gpdpfa/detail/random/lane_trees.hpp"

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
    Reals totals;
    with_rows([&](auto rows) {
      Real* sums = sums_.data();
      totals = trees_.grow([=](std::size_t i) __attribute__((always_inline)) {
        return sum_rows(a.base + a.offsets[i], b.base + b.offsets[i], sums + i * width, rows);
      });
    });
    return totals;
  }

  // Makes counts[i] draws from member i, whose total must then be positive. No zero weight is
  // picked. Each vector of draws goes to take(members, picks, size).
  template <class Take>
  void draw(Stream& rng, Indices counts, Take take) const {
    const auto finish = [&](auto& draws, Index /*left*/) __attribute__((always_inline)) {
      if constexpr (simd::shuffled_vectors<Real> < 2) {
        find_rows(draws, rows_);  // Narrow shuffles would need a turn for each member.
      } else {
        with_rows([&](auto rows) { find_rows(draws, rows); });
      }
    };
    trees_.draw(rng, counts, finish, take);
  }

  // One draw from each member. A member whose total is zero gives any category.
  [[nodiscard]] Indices draw_one_each(Stream& rng) const {
    auto draws = trees_.draw_one_each(rng);
    find_rows(draws, rows_);
    return draws[0].picks;
  }

 private:
  using Draws = typename LaneTrees<Real>::Draws;

  // Short loops over rows run much faster when their length is a constant.
  template <std::size_t Rows = 1>
  [[gnu::always_inline]] void with_rows(auto work) const {
    if constexpr (Rows * width > 128 || simd::shuffled_vectors<Real> == 0) {
      work(rows_);
    } else {
      rows_ == Rows ? work(std::integral_constant<std::size_t, Rows>{}) : with_rows<Rows + 1>(work);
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

  LaneTrees<Real> trees_;
  simd::Array<Real> sums_;  // Running sums: rows x members x lanes
  std::size_t rows_ = 0;
};

}  // namespace gpdpfa::detail
