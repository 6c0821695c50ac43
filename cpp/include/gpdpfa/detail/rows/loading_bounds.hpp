// The loadings of a feature in each lane, as allocation reads them.
//
// A count weighs a feature's whole row of the table, and memory sets its pace. So it draws by upper
// bounds of half the size, and its draw stands with the chance of the loading over its bound. That
// is rejection sampling, and exact. Only one draw in a hundred has to look at the loading itself.
#pragma once

#include "gpdpfa/detail/random/stream.hpp"
#include "gpdpfa/detail/simd/coarse.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

// Both tables are features x factors, with one stride.
template <class Real>
struct BoundedLoadings {
  using Indices = simd::Vec<simd::Index<Real>>;

  const Real* exact;
  const simd::Coarse* bounds;

  // Which of the wanted draws, at these places of the tables, do not stand.
  [[gnu::always_inline]] Indices rejects(Stream& rng, simd::Vec<simd::Word<Real>> places,
                                         Indices wanted) const {
    const auto u = rng.uniforms<Real>();
    Indices rejected{};
    simd::for_each_lane(simd::bits(wanted & (u > simd::least_share_of_bound)), [&](std::size_t i) {
      rejected[i] = u[i] * simd::widen<Real>(bounds[places[i]]) > exact[places[i]] ? -1 : 0;
    });
    return rejected;
  }
};

}  // namespace gpdpfa::detail
