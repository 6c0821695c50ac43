// The loadings' concentration, with the loadings integrated out: they must be drawn anew.
//
// Its prior is exponential with the mean `prior.eta`. Table counts and a beta variate for each
// Dirichlet make it conjugate (Teh, Jordan, Beal and Blei 2006).
#pragma once

#include <vector>

#include "gpdpfa/model/options.hpp"
#include "gpdpfa/model/state.hpp"
#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"

namespace gpdpfa {

inline void draw_eta(Key key, const Layout& layout, const Prior& prior, bool is_binary,
                     std::span<const std::int64_t> totals, const Exchange& exchange,
                     std::size_t threads, State& state) {
  const double eta = eta_of(prior, state);
  std::vector<std::int64_t> by_block(state.feature_counts.size());
  parallel_for(by_block.size(), threads, [&](std::size_t own, std::size_t) {
    Stream rng(key / (layout.first_block() + own + 1));
    std::int64_t sum = 0;
    for (const std::int64_t count : state.feature_counts[own].counts) sum += crt(rng, count, eta);
    by_block[own] = sum;
  });
  std::int64_t tables = std::reduce(by_block.begin(), by_block.end());
  exchange.add_counts({&tables, 1});

  Stream rng(key / 0);
  Ingredients<double> source(rng);
  double rate = 1 / prior.eta;
  const bool is_tensor = !layout.data().modes.empty();
  for (const std::size_t size :
       is_tensor ? layout.count_blocks() : std::vector{layout.n_loadings()}) {
    const auto mass = simd::broadcast(eta * static_cast<double>(size));
    for (std::size_t k = 0; k < totals.size(); k += simd::lanes<double>) {
      const auto counts = __builtin_convertvector(simd::load(&totals[k]), simd::Doubles);
      const auto own = log_gamma(source, mass);
      const auto gap = log_gamma(source, simd::max(counts, simd::broadcast(1.0))) - own;
      // -ln Beta(mass, counts) = ln(1 + exp(gap)).
      const auto peak = simd::max(gap, simd::Doubles{});
      const auto pull = peak + simd::log1p(simd::exp(gap - 2 * peak));
      rate += static_cast<double>(size) * simd::sum(counts > 0 ? pull : simd::Doubles{});
    }
  }
  constexpr double smallest_eta = 1e-12;  // Its inverse must suit single precision.
  const double drawn = gamma(rng, 1 + static_cast<double>(tables)) / rate;
  // Refusing what lies below the prior's lower end is a Metropolis step.
  if (drawn >= (is_binary ? initial_eta(layout.n_loadings(), prior) : smallest_eta))
    state.eta = drawn;
}

}  // namespace gpdpfa
