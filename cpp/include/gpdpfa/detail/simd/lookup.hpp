// Tables that each lane reads at an index of its own.
#pragma once

#include "gpdpfa/detail/simd/vector.hpp"

namespace gpdpfa::detail::simd {

// Lane by lane: on many processors, security fixes have made the gather instruction slower.
template <class T, class Indices>
[[gnu::always_inline]] inline Vec<T> gather(const T* table, Indices from) {
  return by_lane<T>([&](std::size_t lane) { return table[from[lane]]; });
}

// The same, for indices that are not negative. Stored and read back, two at a time, they need not
// be picked out of their vector one by one.
template <class T>
[[gnu::always_inline]] inline Vec<T> gather_by_memory(const T* table, Vec<Index<T>> from) {
  if constexpr (sizeof(T) == 8 || std::endian::native != std::endian::little) {
    return gather(table, from);
  } else {
    const auto stored = to_array(std::bit_cast<Vec<std::uint64_t>>(from));
    const volatile std::uint64_t* in_memory = stored.data();
    std::array<std::uint64_t, lanes<std::uint64_t>> pairs;
#pragma GCC unroll 8
    for (std::size_t i = 0; i < pairs.size(); ++i) pairs[i] = in_memory[i];
    return by_lane<T>([&](std::size_t lane) {
      return table[static_cast<std::uint32_t>(pairs[lane / 2] >> (lane % 2 * 32))];
    });
  }
}

// For a stream that the processor does not notice among scattered reads. It may pass the end.
inline void read_ahead(const void* place) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): a pointer must not pass the end, even unread.
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(place) + 384));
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

// For each set of lanes, the 32-bit words that a shuffle takes to pack them, or to spread them.
template <std::size_t Lanes, bool Packs>
consteval auto make_orders() {
  constexpr std::size_t words = lanes<float> / Lanes;
  std::array<std::array<std::int32_t, lanes<float>>, 1U << Lanes> table{};
  for (std::size_t mask = 0; mask < table.size(); ++mask) {
    for (std::size_t word = 0, next = 0; word < lanes<float>; ++word) {
      if (((mask >> (word / words)) & 1U) == 0) continue;
      table[mask][Packs ? next : word] = static_cast<std::int32_t>(Packs ? word : next);
      ++next;
    }
  }
  return table;
}

template <bool Packs, class V>
V reorder(V values, unsigned chosen) {
  using Words = Vec<std::int32_t>;
  alignas(Words) static constexpr auto orders = make_orders<lanes<Element<V>>, Packs>();
  const Words from = load(orders[chosen].data());
#if GPDPFA_VECTOR_BYTES == 32
  return std::bit_cast<V>(
      _mm256_permutevar8x32_epi32(std::bit_cast<__m256i>(values), std::bit_cast<__m256i>(from)));
#else
  const auto words = std::bit_cast<Words>(values);
  return std::bit_cast<V>(by_lane<std::int32_t>([&](std::size_t i) { return words[from[i]]; }));
#endif
}

// Packs the lanes named by `chosen` at `target`, which needs room for a whole vector.
template <class V>
std::size_t store_selected(Element<V>* target, V values, unsigned chosen) {
#if GPDPFA_VECTOR_BYTES == 64
  const auto raw = std::bit_cast<__m512i>(values);
  store(target,
        std::bit_cast<V>(sizeof(Element<V>) == 4
                             ? _mm512_maskz_compress_epi32(static_cast<__mmask16>(chosen), raw)
                             : _mm512_maskz_compress_epi64(static_cast<__mmask8>(chosen), raw)));
#else
  store(target, reorder<true>(values, chosen));
#endif
  return static_cast<std::size_t>(std::popcount(chosen));
}

// The inverse. The other lanes are unspecified.
template <class T>
Vec<T> load_selected(const T* source, unsigned chosen) {
#if GPDPFA_VECTOR_BYTES == 64
  auto raw = std::bit_cast<__m512i>(load(source));
  asm("" : "+v"(raw));  // Straight from memory, the instruction is slow on AMD.
  return std::bit_cast<Vec<T>>(sizeof(T) == 4
                                   ? _mm512_maskz_expand_epi32(static_cast<__mmask16>(chosen), raw)
                                   : _mm512_maskz_expand_epi64(static_cast<__mmask8>(chosen), raw));
#else
  return reorder<false>(load(source), chosen);
#endif
}

// Goes through a packed array, and puts its next values in the chosen lanes of `otherwise`.
template <class T>
[[gnu::always_inline]] inline Vec<T> unpack(const T*& next, auto chosen, Vec<T> otherwise) {
  const unsigned mask = bits(chosen);
  const Vec<T> values = load_selected(next, mask);
  next += std::popcount(mask);
  return chosen ? values : otherwise;
}

}  // namespace gpdpfa::detail::simd
