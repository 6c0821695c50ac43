// The start of a chain. Factors that start alike take a hundred sweeps to draw apart, so each gets
// a stretch of time, whose counts it mostly takes in the first sweep.
#pragma once

#include <cmath>
#include <numeric>
#include <vector>

#include "gpdpfa/model/state.hpp"
#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {

// Each step keeps its total. Across sequences or seasons factors recur, and time is no guide.
inline void spread_over_time(Key key, const Layout& layout, Table<double>& theta) {
  if (theta.columns() == 1 || layout.sequences().size() > 1 || layout.has_effects()) return;
  const std::vector<double>& exposure = layout.data().exposure;
  const auto n_factors = static_cast<double>(theta.columns());
  const auto n_observed =
      static_cast<double>(std::ranges::count_if(exposure, [](double x) { return x > 0; }));
  const double width = std::max(n_observed / n_factors, 1.0) / 2;
  constexpr double reach = 5;            // In widths; beyond it a bump is below 1e-10.
  const double floor = 0.5 / n_factors;  // Leaves every factor some counts at all times.
  Stream rng(key);
  std::vector<double> centres(theta.columns());
  for (std::size_t k = 0; k < centres.size(); ++k) {
    centres[k] = (static_cast<double>(k) + rng.uniform()) * n_observed / n_factors;
  }
  std::vector<double> bumps(centres.size());
  double now = 0.5;
  for (std::size_t t = 0; t < layout.n_steps(); now += exposure[t++] > 0 ? 1 : 0) {
    std::ranges::transform(centres, bumps.begin(), [&](double centre) {
      const double distance = std::abs(now - centre) / width;
      return floor + (distance < reach ? std::exp(-distance * distance) : 0);
    });
    const double scale = n_factors / std::accumulate(bumps.begin(), bumps.end(), 0.0);
    for (std::size_t k = 0; k < bumps.size(); ++k) theta[t][k] *= scale * bumps[k];
  }
}

// Lambda sets how rough a factor is, and hardly moves in a short run. On thin features a smooth
// start blurs what occurs together, so this moves weight from theta to lambda. No rate changes.
inline void roughen(State& state) {
  constexpr double rough = 300;  // Recall of hidden ones rises up to here, and no further.
  const double scale = std::max(rough / state.lambda[0][0], 1.0);
  for (double& lambda : state.lambda.cells()) lambda *= scale;
  for (double& theta : state.theta0.cells()) theta /= scale;
  for (double& theta : state.theta.cells()) theta /= scale;
}

}  // namespace gpdpfa
