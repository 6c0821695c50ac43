// Keyed random streams: a work item draws the same numbers whichever thread or machine runs it.
#pragma once

#include <bit>
#include <cstdint>
#include <limits>

#include "gpdpfa/detail/simd/math.hpp"

namespace gpdpfa::detail {

// The output function of SplitMix64 (Steele, Lea and Flood 2014).
template <class Bits>
constexpr Bits scramble(Bits x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

inline constexpr std::uint64_t golden_ratio_bits = 0x9e3779b97f4a7c15;

// A path such as seed / chain / sweep / stage / item, hashed.
struct Key {
  std::uint64_t hash = 0;

  constexpr Key operator/(std::uint64_t part) const {
    return {scramble(scramble(hash + golden_ratio_bits) + part)};
  }
};

// Strictly between 0 and 1, from the high bits of each lane.
template <class T>
[[gnu::always_inline]] inline simd::Vec<T> to_uniforms(simd::Vec<simd::Word<T>> bits) {
  const auto mantissa = bits >> (8 * sizeof(T) - simd::mantissa_bits<T>);
  return std::bit_cast<simd::Vec<T>>(mantissa | std::bit_cast<simd::Word<T>>(T{1})) -
         (1 - std::numeric_limits<T>::epsilon() / 2);
}

// One xoshiro256++ generator (Blackman and Vigna 2021) in each lane.
class Stream {
 public:
  explicit Stream(Key key) {
    Words counter = key.hash + (simd::lane_numbers<std::uint64_t>() * 4) * golden_ratio_bits;
    for (Words* word : {&a_, &b_, &c_, &d_}) *word = scramble(counter += golden_ratio_bits);
  }

  template <class T = double>
  simd::Vec<T> uniforms() {
    return to_uniforms<T>(std::bit_cast<simd::Vec<simd::Word<T>>>(next()));
  }

  // The same, but near zero they use all the bits of a lane.
  template <class T>
  simd::Vec<T> fine_uniforms() {
    using Signed = simd::Vec<simd::Index<T>>;
    const auto bits = std::bit_cast<simd::Vec<simd::Word<T>>>(next()) >> 1;
    constexpr T scale = (1 - std::numeric_limits<T>::epsilon()) /
                        static_cast<T>(std::numeric_limits<simd::Index<T>>::max());
    return (__builtin_convertvector(std::bit_cast<Signed>(bits), simd::Vec<T>) + T{0.5}) * scale;
  }

  double uniform() {
    if (spare_count_ == 0) {
      spare_ = uniforms();
      spare_count_ = simd::lanes<double>;
    }
    return spare_[--spare_count_];
  }

 private:
  using Words = simd::Vec<std::uint64_t>;

  static Words rotate(Words x, int by) { return (x << by) | (x >> (64 - by)); }

  Words next() {
    const Words result = rotate(a_ + d_, 23) + a_;
    const Words shifted = b_ << 17;
    c_ ^= a_;
    d_ ^= b_;
    b_ ^= c_;
    a_ ^= d_;
    c_ ^= shifted;
    d_ = rotate(d_, 45);
    return result;
  }

  Words a_{}, b_{}, c_{}, d_{};
  simd::Doubles spare_{};
  std::size_t spare_count_ = 0;
};

}  // namespace gpdpfa::detail
