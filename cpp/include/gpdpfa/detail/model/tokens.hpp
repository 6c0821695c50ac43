// The factor of each latent count, cell by cell, which allocation needs once the loadings are
// integrated out.
#pragma once

#include <cstdint>

#include "gpdpfa/detail/namespace.hpp"
#include "gpdpfa/prior.hpp"

namespace gpdpfa::detail {

// A factor in the low 15 bits. The top bit marks the last token of a cell.
using Token = std::uint16_t;
inline constexpr Token ends_cell = 0x8000;
// For a count that only follows a burst, and alone for a missing cell that came out empty.
inline constexpr Token no_factor = 0x7FFF;

// Single precision then counts a feature's tokens exactly, with room for latent ones.
inline constexpr std::int64_t most_tokens_of_a_feature = 1 << 20;

constexpr Factor factor_of(Token token) { return token & no_factor; }

// Counts of a row that share a factor: a token in the low half, and their number in the high one.
using Cluster = std::uint32_t;
inline constexpr std::int32_t largest_cluster = 0xFFFF;

constexpr Cluster make_cluster(std::int64_t factor, std::int64_t size, bool is_last) {
  return static_cast<Cluster>(factor | (is_last ? ends_cell : 0) | (size << 16));
}
constexpr Factor factor_of(Cluster one) { return one & no_factor; }
constexpr std::int32_t size_of(Cluster one) { return static_cast<std::int32_t>(one >> 16); }
constexpr bool is_last(Cluster one) { return (one & ends_cell) != 0; }

}  // namespace gpdpfa::detail
