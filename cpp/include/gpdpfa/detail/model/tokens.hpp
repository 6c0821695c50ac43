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

}  // namespace gpdpfa::detail
