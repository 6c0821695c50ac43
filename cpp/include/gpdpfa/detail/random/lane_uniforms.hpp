// Uniforms for items that share a vector. An item's numbers depend on the key and on its own
// number alone, so it draws the same in any lane and in any company.
#pragma once

#include "gpdpfa/detail/random/stream.hpp"

namespace gpdpfa::detail {

template <class T>
class LaneUniforms {
 public:
  explicit LaneUniforms(simd::Vec<simd::Index<T>> items)
      : items_(mix(std::bit_cast<Words>(items))) {}

  // Strictly between 0 and 1. Each `use` of a key gives others.
  [[gnu::always_inline]] simd::Vec<T> operator()(Key key, std::uint64_t use) const {
    using Word = simd::Word<T>;
    const std::uint64_t salt = scramble(key.hash + use * golden_ratio_bits);
    const Words once = mix(items_ ^ static_cast<Word>(salt));
    return to_uniforms<T>(mix(once + static_cast<Word>(salt >> 32)));
  }

 private:
  using Words = simd::Vec<simd::Word<T>>;

  // For 32 bits, the multipliers are from Wellons's search for hashes of low bias.
  [[gnu::always_inline]] static Words mix(Words x) {
    if constexpr (sizeof(T) == 8) {
      return scramble(x);
    } else {
      x = (x ^ (x >> 16)) * 0x21f0aaad;
      x = (x ^ (x >> 15)) * 0x735a2d97;
      return x ^ (x >> 15);
    }
  }

  Words items_;
};

}  // namespace gpdpfa::detail
