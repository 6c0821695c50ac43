// The parts of a sweep that have random streams of their own. Their order fixes a seed's draws.
#pragma once

#include <cstdint>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

namespace stage {
enum : std::uint8_t {
  block_shares,
  features,
  rescaling,
  chains,
  rates,
  weights,
  effects,
  pool,
  births,
  starts,
  eta,
  lambda,
  slopes,
  rows,
  sums
};
}  // namespace stage

}  // namespace gpdpfa::detail
