// The start of a burn-in on thin binary data. None of it touches a kept draw.
//
// A drawn theta is all but zero where its factor has no count, so counts change factors slowly. A
// warm-up pass is a Gibbs sweep of latent Dirichlet allocation instead: a one is one count, and a
// factor's weight in a step is its other counts there plus a constant. It moves more than an exact
// sweep does, at a quarter of the cost.
#pragma once

#include "gpdpfa/detail/model/derived.hpp"

namespace gpdpfa::detail {

// So that a sweep of the warm-up takes nearly as long as an exact one, and tells a run its pace.
inline constexpr std::uint64_t passes_per_warm_sweep = 3;

// Sets theta so that a factor's rate in a step is its count plus the constant. Clears the counts.
inline void follow_counts(const Layout& layout, Table<std::int64_t>& counts, std::size_t threads,
                          State& state) {
  constexpr double constant = 0.02;  // From 0.01 to 0.05, hidden ones are found as well.
  simd::Array<double> inverses(state.lambda.stride());
  for (std::size_t k = 0; k < state.lambda.columns(); ++k) {
    inverses[k] = 1 / std::max(state.lambda[0][k], 1e-100);
  }
  const Runs runs = Runs::of_steps(layout.n_steps());
  parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t) {
    for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
      const double exposure = layout.data().exposure[t];
      const double scale = exposure > 0 ? 1 / exposure : 1;
      for (std::size_t k = 0; k < inverses.size(); k += simd::lanes<double>) {
        const auto rates = (take_counts(counts[t] + k) + constant) * scale;
        simd::store(state.theta[t] + k, rates * simd::load(&inverses[k]));
      }
    }
  });
}

}  // namespace gpdpfa::detail
