// Vectors as wide as the instruction set being compiled for, on the GCC and Clang extensions.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail::simd {

template <class T, std::size_t Bytes = GPDPFA_VECTOR_BYTES>
struct VectorOf {
  using type [[gnu::vector_size(Bytes)]] = T;
  using unaligned [[gnu::vector_size(Bytes), gnu::aligned(alignof(T))]] = T;
};

template <class T>
using Vec = typename VectorOf<T>::type;
template <class V>
using Element = std::remove_cvref_t<decltype(std::declval<V>()[0])>;
template <class T>
using Index = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class T>
using Word = std::make_unsigned_t<Index<T>>;
using Doubles = Vec<double>;

template <class T>
inline constexpr std::size_t lanes = GPDPFA_VECTOR_BYTES / sizeof(T);

template <class T>
constexpr std::size_t padded(std::size_t size) {
  return (size + lanes<T> - 1) / lanes<T> * lanes<T>;
}

template <class T>
Vec<T> broadcast(T value) {
  return value - Vec<T>{};
}

template <class T>
Vec<T> load(const T* source) {
  Vec<T> values;
  std::memcpy(&values, source, sizeof values);
  return values;
}

// A memcpy might touch anything, and every pointer and size at hand would be read again after it.
template <class V>
void store(Element<V>* target, V values) {
  *reinterpret_cast<typename VectorOf<Element<V>, sizeof(V)>::unaligned*>(target) = values;
}

// The vector whose lane i holds value(i).
template <class T, class Value>
[[gnu::always_inline]] inline Vec<T> by_lane(Value value) {
  return [&]<std::size_t... Lane>(std::index_sequence<Lane...>) __attribute__((always_inline)) {
    return Vec<T>{static_cast<T>(value(Lane))...};
  }(std::make_index_sequence<lanes<T>>{});
}

template <class T>
Vec<T> lane_numbers() {
  return by_lane<T>([](std::size_t lane) { return lane; });
}

// Converts the first `size` values, and reads no further. The other lanes are zero.
template <class T, class Source>
Vec<T> load_as(const Source* source, std::size_t size) {
  if (size == lanes<T>) [[likely]] {
    typename VectorOf<Source, lanes<T> * sizeof(Source)>::type values;
    std::memcpy(&values, source, sizeof values);
    return __builtin_convertvector(values, Vec<T>);
  }
  std::array<T, lanes<T>> some{};
  std::copy_n(source, size, some.begin());
  return load(some.data());
}

// The inverse, for a whole vector.
template <class Target, class V>
void store_as(Target* target, V values) {
  using Converted = VectorOf<Target, lanes<Element<V>> * sizeof(Target)>;
  *reinterpret_cast<typename Converted::unaligned*>(target) =
      __builtin_convertvector(values, typename Converted::type);
}

// GCC copies a vector to an array by halves, and a load of the whole would then wait for both.
template <class V>
[[gnu::always_inline]] inline auto to_array(V values) {
  std::array<Element<V>, lanes<Element<V>>> result;
  store(result.data(), values);
  return result;
}

// The sign of each lane, which for a comparison is its truth.
template <class Mask>
unsigned bits(Mask mask) {
  [[maybe_unused]] constexpr bool narrow = sizeof(Element<Mask>) == 4;
#if GPDPFA_VECTOR_BYTES == 64
  const auto raw = std::bit_cast<__m512i>(mask);
  return narrow ? _mm512_movepi32_mask(raw) : _mm512_movepi64_mask(raw);
#elif GPDPFA_VECTOR_BYTES == 32
  return narrow ? _mm256_movemask_ps(std::bit_cast<__m256>(mask))
                : _mm256_movemask_pd(std::bit_cast<__m256d>(mask));
#elif defined(__SSE2__)
  return narrow ? _mm_movemask_ps(std::bit_cast<__m128>(mask))
                : _mm_movemask_pd(std::bit_cast<__m128d>(mask));
#else
  unsigned result = 0;
  for (std::size_t i = 0; i < lanes<Element<Mask>>; ++i) result |= (mask[i] < 0 ? 1U : 0U) << i;
  return result;
#endif
}

// The same as bits(a <= b), which GCC takes through a vector and back on AVX-512.
template <class V>
unsigned bits_at_most(V a, V b) {
#if GPDPFA_VECTOR_BYTES == 64
  if constexpr (std::is_same_v<Element<V>, float>) return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
#endif
  return bits(a <= b);
}

template <class Visit>
void for_each_lane(unsigned chosen, Visit visit) {
  for (; chosen != 0; chosen &= chosen - 1)
    visit(static_cast<std::size_t>(std::countr_zero(chosen)));
}

template <class Mask>
bool any(Mask mask) {
  return bits(mask) != 0;
}

template <class V>
V min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
V max(V a, V b) {
  return a > b ? a : b;
}

// The even lanes of `low` and then of `high`, or from 1, the odd ones.
template <std::size_t First, class V>
[[gnu::always_inline]] inline V every_other(V low, V high) {
#if GPDPFA_VECTOR_BYTES == 32
  // GCC would cross the vector's halves twice, which is slow on AMD.
  if constexpr (std::is_same_v<Element<V>, float>) {
    const V by_halves = _mm256_shuffle_ps(low, high, First == 0 ? 0x88 : 0xDD);
    return std::bit_cast<V>(_mm256_permute4x64_pd(std::bit_cast<__m256d>(by_halves), 0xD8));
  }
#endif
  return [&]<std::size_t... Lane>(std::index_sequence<Lane...>) {
    return __builtin_shufflevector(low, high, (First + 2 * Lane)...);
  }(std::make_index_sequence<lanes<Element<V>>>{});
}

// The inverse: lanes from `even` and `odd` in turn, from their lower halves or, with 1, their
// upper.
template <std::size_t Half, class V>
[[gnu::always_inline]] inline V interleave(V even, V odd) {
  constexpr std::size_t width = lanes<Element<V>>;
  return [&]<std::size_t... Lane>(std::index_sequence<Lane...>) {
    return __builtin_shufflevector(even, odd, (Half * width / 2 + Lane / 2 + Lane % 2 * width)...);
  }(std::make_index_sequence<width>{});
}

// Moves every lane up by `Distance` and lets zeros in.
template <std::size_t Distance, class V>
V shift_up(V values) {
  constexpr std::size_t width = lanes<Element<V>>;
  return [&]<std::size_t... Lane>(std::index_sequence<Lane...>) {
    return __builtin_shufflevector(V{}, values, (Lane + width - Distance)...);
  }(std::make_index_sequence<width>{});
}

template <std::size_t Distance = 1, class V>
V running_sum(V values) {
  if constexpr (Distance < lanes<Element<V>>) {
    return running_sum<2 * Distance>(values + shift_up<Distance>(values));
  } else {
    return values;
  }
}

template <class V>
Element<V> sum(V values) {
  return running_sum(values)[lanes<Element<V>> - 1];
}

// Of values that are not negative.
template <std::size_t Distance = 1, class V>
Element<V> largest(V values) {
  if constexpr (Distance < lanes<Element<V>>) {
    return largest<2 * Distance>(max(values, shift_up<Distance>(values)));
  } else {
    return values[Distance - 1];
  }
}

// Starts arrays on a cache line, so that no vector straddles two and no two threads share one.
template <class T>
struct LineAllocator {
  using value_type = T;
  static constexpr std::align_val_t line{64};

  LineAllocator() = default;
  template <class Other>
  explicit LineAllocator(const LineAllocator<Other>& /*unused*/) {}
  T* allocate(std::size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), line)); }
  void deallocate(T* pointer, std::size_t /*unused*/) { ::operator delete(pointer, line); }
  bool operator==(const LineAllocator&) const = default;
};

template <class T>
using Array = std::vector<T, LineAllocator<T>>;

}  // namespace gpdpfa::detail::simd
