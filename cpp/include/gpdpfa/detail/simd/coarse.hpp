// Upper bounds in half the bytes of a float, for tables whose reading is what takes the time.
#pragma once

#include <bit>
#include <cstdint>

#include "gpdpfa/detail/simd/vector.hpp"

namespace gpdpfa::detail::simd {

// The high half of a float, as in bfloat16.
using Coarse = std::uint16_t;

// A normal float is at least this share of its bound.
inline constexpr float least_share_of_bound = 0.99F;

template <class T>
[[gnu::always_inline]] inline T widen(Coarse bound) {
  return std::bit_cast<float>(std::uint32_t{bound} << 16);
}

// The same for a bound in each lane.
template <class T>
[[gnu::always_inline]] inline Vec<T> widen_lanes(Vec<Word<T>> bounds) {
  using Floats = typename VectorOf<float, lanes<T> * 4>::type;
  using Bits = typename VectorOf<std::uint32_t, lanes<T> * 4>::type;
  const auto floats = std::bit_cast<Floats>(__builtin_convertvector(bounds, Bits) << 16);
  return __builtin_convertvector(floats, Vec<T>);
}

// Of values that are not negative. Zero stays zero.
template <class V>
[[gnu::always_inline]] inline void store_bounds(Coarse* target, V values) {
  using Floats = typename VectorOf<float, lanes<Element<V>> * 4>::type;
  using Bits = typename VectorOf<std::uint32_t, lanes<Element<V>> * 4>::type;
  using Halves = VectorOf<Coarse, lanes<Element<V>> * 2>;
  // A double may round down on its way, by less than this.
  constexpr Element<V> margin = sizeof(Element<V>) == 4 ? 1 : 1 + 2e-7;
  const auto bits = std::bit_cast<Bits>(__builtin_convertvector(values * margin, Floats));
  *reinterpret_cast<typename Halves::unaligned*>(target) =
      __builtin_convertvector((bits + 0xFFFF) >> 16, typename Halves::type);
}

template <class T>
[[gnu::always_inline]] inline Vec<T> load_wide(const Coarse* source) {
  // GCC would widen each half of the vector by itself.
#if GPDPFA_VECTOR_BYTES == 64
  if constexpr (sizeof(T) == 4) {
    const auto halves = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(source));
    return std::bit_cast<Vec<T>>(std::bit_cast<Vec<Word<T>>>(_mm512_cvtepu16_epi32(halves)) << 16);
  }
#elif GPDPFA_VECTOR_BYTES == 32
  if constexpr (sizeof(T) == 4) {
    const auto halves = _mm_loadu_si128(reinterpret_cast<const __m128i*>(source));
    return std::bit_cast<Vec<T>>(std::bit_cast<Vec<Word<T>>>(_mm256_cvtepu16_epi32(halves)) << 16);
  }
#endif
  using Floats = typename VectorOf<float, lanes<T> * 4>::type;
  using Bits = typename VectorOf<std::uint32_t, lanes<T> * 4>::type;
  typename VectorOf<Coarse, lanes<T> * 2>::type halves;
  std::memcpy(&halves, source, sizeof halves);
  const auto floats = std::bit_cast<Floats>(__builtin_convertvector(halves, Bits) << 16);
  return __builtin_convertvector(floats, Vec<T>);
}

}  // namespace gpdpfa::detail::simd
