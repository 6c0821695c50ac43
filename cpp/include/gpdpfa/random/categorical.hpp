// A batch of categorical distributions whose weights are the products of two arrays.
//
// A distribution's weights are summed lane by lane. The lanes' totals are then transposed, so
// that one vector holds the same lane of every distribution. A draw first finds its lane, a
// vector of draws at once from any mix of the distributions, and then its row within that lane.
#pragma once

#include <array>
#include <cstddef>
#include <limits>
#include <span>

#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {

template <class Real>
class Categoricals {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;  // Also the size of a batch
  using Arrays = std::array<const Real*, width>;

  struct Draws {
    const Index* members;
    const Index* picks;
    std::size_t size;
  };

  // Member i weighs a[i] * b[i], of `size` numbers in whole vectors. Returns the totals.
  Reals weigh(const Arrays& a, const Arrays& b, std::size_t size) {
    rows_ = size / width;
    if (sums_.size() < size) sums_.resize(size);
    Reals* sums = sums_.data();
    std::array<Reals, width> lane_totals;
    with_rows([&](auto n_rows) {
      const std::size_t rows = n_rows;
      for (std::size_t i = 0; i < width; ++i) {
        const Real* left = a[i];
        const Real* right = b[i];
        Reals sum{};
#pragma GCC unroll 8
        for (std::size_t row = 0; row < rows; ++row) {
          sum += simd::load(left + row * width) * simd::load(right + row * width);
          sums[i * rows + row] = sum;
        }
        lane_totals[i] = sum;
      }
    });
    ends_ = simd::transpose(lane_totals);
#pragma GCC unroll 16
    for (std::size_t lane = 1; lane < width; ++lane) ends_[lane] += ends_[lane - 1];
    return ends_.back();
  }

  // counts[i] draws from member i, whose total must then be positive. No zero weight is picked.
  Draws draw(Stream& rng, const std::array<std::int64_t, width>& counts) {
    std::array<std::size_t, width + 1> bounds;
    bounds[0] = 0;
#pragma GCC unroll 16
    for (std::size_t i = 0; i < width; ++i) {
      bounds[i + 1] = bounds[i] + static_cast<std::size_t>(counts[i]);
    }
    const std::size_t size = bounds.back();
    if (picks_.size() < size + width) grow(2 * size + width);
    Index* members = members_.data();
    for (std::size_t i = 0; i < width; ++i) {
      std::size_t at = bounds[i];
      do {
        simd::store(members + at, simd::broadcast(static_cast<Index>(i)));
      } while ((at += width) < bounds[i + 1]);
    }
    find_lanes(rng, size);
    with_rows([&](auto rows) { find_rows(bounds, rows); });
    return {members, picks_.data(), size};
  }

 private:
  // Short loops over rows run much faster when their length is a constant.
  template <std::size_t Rows = 1>
  void with_rows(auto work) const {
    if constexpr (Rows > 8) {
      work(rows_);
    } else {
      rows_ == Rows ? work(std::integral_constant<std::size_t, Rows>{}) : with_rows<Rows + 1>(work);
    }
  }

  [[gnu::noinline]] void grow(std::size_t size) {
    members_.resize(size);
    lanes_.resize(size);
    rests_.resize(size);
    picks_.resize(size);
  }

  void find_lanes(Stream& rng, std::size_t size) {
    const Index* members = members_.data();
    Index* lanes = lanes_.data();
    Real* rests = rests_.data();
    for (std::size_t at = 0; at < size; at += width) {
      const Indices member = simd::load(members + at);
      const Reals target = rng.uniforms<Real>() * simd::permute(ends_.back(), member);
      Indices lane{};
      Reals start{};
#pragma GCC unroll 16
      for (std::size_t i = 0; i + 1 < width; ++i) {
        const Reals end = simd::permute(ends_[i], member);
        const auto passed = end <= target;
        lane = passed ? lane + 1 : lane;
        start = passed ? end : start;
      }
      simd::store(lanes + at, lane);
      // The subtraction can round up to the lane's total, which belongs to no row.
      simd::store(rests + at, (target - start) * (1 - std::numeric_limits<Real>::epsilon()));
    }
  }

  // A member's last vector runs into the next member's draws, which then overwrites them.
  void find_rows(const std::array<std::size_t, width + 1>& bounds, auto n_rows) {
    const std::size_t rows = n_rows;
    const Index* lanes = lanes_.data();
    const Real* rests = rests_.data();
    Index* picks = picks_.data();
    const Reals* sums = sums_.data();
    for (std::size_t i = 0; i < width; ++i) {
      for (std::size_t at = bounds[i]; at < bounds[i + 1]; at += width) {
        const Indices lane = simd::load(lanes + at);
        const Reals rest = simd::load(rests + at);
        Indices pick = lane;
#pragma GCC unroll 8
        for (std::size_t row = 0; row + 1 < rows; ++row) {
          pick = simd::permute(sums[i * rows + row], lane) <= rest ? pick + Index{width} : pick;
        }
        simd::store(picks + at, pick);
      }
    }
  }

  std::array<Reals, width> ends_{};  // By lane; each vector runs over the members
  simd::Array<Reals> sums_;          // Members x rows
  std::size_t rows_ = 0;
  simd::Array<Index> members_;
  simd::Array<Index> lanes_;
  simd::Array<Real> rests_;
  simd::Array<Index> picks_;
};

}  // namespace gpdpfa
