// Eqs. 4 and 5 for one factor. With no neighbours to fill a vector, scalars wait less for each
// step. gamma_chain.hpp says what the passes hold.
#pragma once

#include <algorithm>
#include <cmath>

#include "gpdpfa/detail/dynamics/gamma_chain.hpp"

namespace gpdpfa::detail {

inline void draw_single_chain(Stream& rng, const ChainRequest& request, std::size_t sequence,
                              Table<double>& scratch, State& state) {
  const Sequence steps = request.layout.sequences()[sequence];
  const double innovation = request.prior.innovation;
  double* theta = state.theta[0];
  double& start = state.theta0[sequence][0];
  scratch.reshape(1, steps.end - steps.begin);
  double* scales = scratch[0];

  double tables = 0;
  double pull = 0;
  double ratio = 0;
  for (std::size_t t = steps.observed_end; t-- > steps.begin;) {
    const double exposed = request.kept * request.layout.data().exposure[t] * state.lambda[0][0];
    const double evidence = with_effects(exposed, request.layout, state, t, 0) + pull;
    scales[t - steps.begin] = 1 / (state.c_t[t] + evidence);
    // With one rate and one exposure, the pull soon stops changing.
    if (evidence / state.c_t[t] != ratio) pull = std::log1p(ratio = evidence / state.c_t[t]);
    theta[t] = tables + static_cast<double>(std::exchange(request.counts[t][0], 0));
    tables = inherited_tables(rng, theta[t], t == steps.begin ? start : theta[t - 1], innovation);
  }

  ScalarGammas gammas(rng);
  if (!request.frozen) {
    start = gammas.draw(request.prior.theta_start + tables) / (state.c0[sequence] + pull);
  }
  double level = start;
  for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
    const double drawn = gammas.draw(level + (theta[t] + innovation)) * scales[t - steps.begin];
    theta[t] = level = std::min(drawn, largest_theta);
  }
  for (std::size_t t = steps.observed_end; t < steps.end; ++t)
    theta[t] = level = gammas.draw(level);
}

}  // namespace gpdpfa::detail
