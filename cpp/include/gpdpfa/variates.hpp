// The random variates that the sampler is built on.
#pragma once

#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/poisson.hpp"

namespace gpdpfa::inline GPDPFA_WIDTH {

using detail::Key;
using detail::Stream;

// crt(rng, m, r): the tables that m customers occupy in a Chinese restaurant of concentration r.
using detail::crt;
// truncated_poisson(rng, rate): a Poisson count, given that it is not zero.
using detail::truncated_poisson;

}  // namespace gpdpfa::inline GPDPFA_WIDTH
