// Tables that each lane reads at an index of its own.
#pragma once

#include "gpdpfa/simd/vector.hpp"

namespace gpdpfa::simd {

// Lane by lane: on many processors, security fixes have made the gather instruction slower.
template <class T, class Indices>
[[gnu::always_inline]] inline Vec<T> gather(const T* table, Indices from) {
  return by_lane<T>([&](std::size_t lane) { return table[from[lane]]; });
}

// How many vectors one shuffle instruction can pick from.
template <class T>
inline constexpr std::size_t shuffled_vectors = sizeof(T) == 4 ? GPDPFA_VECTOR_BYTES / 32 : 0;

// A gather from a table of a few vectors, which shuffles do faster where the processor has them.
template <std::size_t Vectors, class T>
[[gnu::always_inline]] inline Vec<T> look_up(const T* table, Vec<Index<T>> from) {
  if constexpr (shuffled_vectors<T> == 0) {
    return gather(table, from);
#if GPDPFA_VECTOR_BYTES == 64
  } else if constexpr (Vectors == 1) {
    return std::bit_cast<Vec<T>>(_mm512_maskz_permutexvar_epi32(
        0xFFFF, std::bit_cast<__m512i>(from), std::bit_cast<__m512i>(load(table))));
  } else if constexpr (Vectors == 2) {
    return std::bit_cast<Vec<T>>(
        _mm512_permutex2var_epi32(std::bit_cast<__m512i>(load(table)), std::bit_cast<__m512i>(from),
                                  std::bit_cast<__m512i>(load(table + lanes<T>))));
#elif GPDPFA_VECTOR_BYTES == 32
  } else if constexpr (Vectors == 1) {
    return std::bit_cast<Vec<T>>(_mm256_permutevar8x32_epi32(std::bit_cast<__m256i>(load(table)),
                                                             std::bit_cast<__m256i>(from)));
#endif
  } else {
    // The shuffles ignore the high bits of an index.
    constexpr Index<T> half = Vectors / 2 * lanes<T>;
    const Vec<T> low = look_up<Vectors / 2>(table, from);
    const Vec<T> high = look_up<Vectors / 2>(table + half, from);
    return (from & half) == 0 ? low : high;
  }
}

// Packs the lanes named by `keep` at `target`, which needs room for a whole vector.
template <class V>
std::size_t store_selected(Element<V>* target, V values, unsigned keep) {
  using T = Element<V>;
#if GPDPFA_VECTOR_BYTES == 64
  if constexpr (std::is_same_v<T, float>) {
    _mm512_storeu_ps(target, _mm512_maskz_compress_ps(static_cast<__mmask16>(keep), values));
  } else {
    _mm512_storeu_pd(target, _mm512_maskz_compress_pd(static_cast<__mmask8>(keep), values));
  }
#else
  static constexpr auto orders = [] {
    std::array<std::array<Index<T>, lanes<T>>, 1U << lanes<T>> table{};
    for (std::size_t mask = 0; mask < table.size(); ++mask) {
      for (std::size_t lane = 0, next = 0; lane < lanes<T>; ++lane) {
        if (((mask >> lane) & 1U) != 0) table[mask][next++] = static_cast<Index<T>>(lane);
      }
    }
    return table;
  }();
  const auto table = std::bit_cast<std::array<T, lanes<T>>>(values);
  store(target, look_up<1>(table.data(), load(orders[keep].data())));
#endif
  return static_cast<std::size_t>(std::popcount(keep));
}

}  // namespace gpdpfa::simd
