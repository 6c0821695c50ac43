// Categorical draws whose weights are the products of two arrays.
//
// The weights are summed lane by lane, and then across lanes. A draw searches the lanes and then
// the rows of its lane, a whole vector of draws at once and without a branch.
#pragma once

#include <array>
#include <cstddef>

#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {

// Lets a caller look at a whole vector of uniforms and pay only for those it uses.
template <class Real>
class UniformTape {
 public:
  void discard() { position_ = tape_.size(); }

  simd::Vec<Real> take(Stream& rng, std::size_t used) {
    if (position_ + simd::lanes<Real> > tape_.size()) refill(rng);
    const auto values = simd::load(&tape_[position_]);
    position_ += used;
    return values;
  }

 private:
  [[gnu::noinline]] void refill(Stream& rng) {
    for (std::size_t i = 0; i < tape_.size(); i += simd::lanes<Real>) {
      simd::store(&tape_[i], rng.uniforms<Real>());
    }
    position_ = 0;
  }

  alignas(64) std::array<Real, 512> tape_{};
  std::size_t position_ = tape_.size();
};

// A view of `rows + 1` vectors of storage.
template <class Real>
class Categorical {
 public:
  using Reals = simd::Vec<Real>;
  using Indices = simd::Vec<simd::Index<Real>>;
  static constexpr std::size_t width = simd::lanes<Real>;

  Categorical(Reals* storage, std::size_t rows) : sums_(storage), rows_(rows) {}

  // Returns the total weight.
  Real weigh(const Real* a, const Real* b) {
    Reals sum{};
    for (std::size_t row = 0; row < rows_; ++row) {
      sum += simd::load(a + row * width) * simd::load(b + row * width);
      sums_[row] = sum;
    }
    sums_[rows_] = simd::running_sum(sum);
    return total();
  }

  [[nodiscard]] Real total() const { return sums_[rows_][width - 1]; }

  // Draws into the first `count` lanes. Needs a positive total, and never picks a zero weight.
  Indices draw(Stream& rng, UniformTape<Real>& tape, std::size_t count) const {
    const Reals starts = simd::shift_up<1>(sums_[rows_]);
    Indices picks{};
    // Rounding can put a target in a crack between two lanes, about once in 1e7 draws.
    while (!search(starts, tape.take(rng, count) * total(), count, picks)) tape.discard();
    return picks;
  }

 private:
  bool search(Reals starts, Reals target, std::size_t /*count*/, Indices& picks) const
    requires(GPDPFA_VECTOR_BYTES > 16)
  {
    Indices lane{};
#pragma GCC unroll 4
    for (int step = width / 2; step > 0; step /= 2) {
      lane = simd::permute(starts, lane + step) <= target ? lane + step : lane;
    }
    target -= simd::permute(starts, lane);
    picks = lane;
    for (std::size_t row = 0; row + 1 < rows_; ++row) {
      picks = simd::permute(sums_[row], lane) <= target ? picks + int{width} : picks;
    }
    return !simd::any(simd::permute(sums_[rows_ - 1], lane) <= target);
  }

  // Narrow vectors have no fast permutation.
  bool search(Reals starts, Reals targets, std::size_t count, Indices& picks) const
    requires(GPDPFA_VECTOR_BYTES == 16)
  {
    for (std::size_t i = 0; i < count; ++i) {
      const auto lane = static_cast<std::size_t>(
          std::bit_width(simd::bits(starts <= targets[i])) - 1);
      const Real target = targets[i] - starts[lane];
      if (sums_[rows_ - 1][lane] <= target) return false;
      std::size_t row = 0;
      for (std::size_t left = rows_; left > 1; left -= left / 2) {
        row += sums_[row + left / 2 - 1][lane] <= target ? left / 2 : 0;
      }
      picks[i] = static_cast<simd::Index<Real>>(row * width + lane);
    }
    return true;
  }

  Reals* sums_;
  std::size_t rows_;
};

}  // namespace gpdpfa
