// The loadings' concentration, with the loadings integrated out: they must be drawn anew.
//
// Its prior is exponential with the mean `prior.eta`, above a lower end. Table counts and a beta
// variate for each Dirichlet make it conjugate (Teh, Jordan, Beal and Blei 2006).
#pragma once

#include <array>
#include <vector>

#include "gpdpfa/model/options.hpp"
#include "gpdpfa/model/state.hpp"
#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"

namespace gpdpfa {

// On binary data a one sets no bound on its latent count, and as eta falls the counts behind a
// crowded step grow exponentially. A small factor's own eta has too few counts to hold it up.
inline double least_eta(std::size_t n_loadings, const Prior& prior, bool is_binary) {
  constexpr double smallest = 1e-12;  // Its inverse must suit single precision.
  return is_binary || prior.eta_per_factor ? initial_eta(n_loadings, prior) : smallest;
}

namespace detail {

// The tables of CRT(n, eta) after the first. Customer i opens one with the chance eta / (eta + i),
// and `u` is a uniform that decides the first of them to do so.
inline std::int64_t later_tables(Stream& rng, std::int64_t n, double eta, double u) {
  std::int64_t tables = 0;
  for (std::int64_t customer = 1; customer < n; ++customer) {
    const double chance = eta / (eta + static_cast<double>(customer));
    tables += u <= chance ? 1 : 0;
    u = u <= chance ? rng.uniform() : (u - chance) / (1 - chance);  // Again a uniform
  }
  return tables;
}

// A second table has a chance of at most eta H[n - 1], which under a small eta settles nearly all.
inline void add_tables(Stream& rng, const BlockCounts& block, std::span<const double> etas,
                       std::int64_t* tables) {
  static constexpr auto harmonic = [] {
    std::array<double, 64> sums{};
    for (std::size_t n = 2; n < sums.size(); ++n) {
      sums[n] = sums[n - 1] + 1.0 / static_cast<double>(n - 1);
    }
    return sums;
  }();
  for (const Factor k : block.factors) ++tables[k];
  constexpr std::size_t width = simd::lanes<double>;
  for (std::size_t first = 0; first < block.counts.size(); first += width) {
    const auto uniforms = simd::to_array(rng.uniforms());
    for (std::size_t i = first; i < std::min(first + width, block.counts.size()); ++i) {
      const Factor k = block.factors[i];
      const std::int64_t n = block.counts[i];
      if (n >= std::ssize(harmonic)) [[unlikely]] {
        tables[k] += crt(rng, n, etas[k]) - 1;
      } else if (uniforms[i - first] <= etas[k] * harmonic[static_cast<std::size_t>(n)])
          [[unlikely]] {
        tables[k] += later_tables(rng, n, etas[k], uniforms[i - first]);
      }
    }
  }
}

// By factor: the sum over features of CRT(n[v, k], eta[k]).
inline std::vector<std::int64_t> count_tables(Key key, const Layout& layout, const State& state,
                                              std::span<const double> etas, std::size_t threads) {
  Table<std::int64_t> by_thread(threads, etas.size());
  parallel_for(state.feature_counts.size(), threads, [&](std::size_t own, std::size_t thread) {
    Stream rng(key / (layout.first_block() + own + 1));
    add_tables(rng, state.feature_counts[own], etas, by_thread[thread]);
  });
  std::vector<std::int64_t> tables(etas.size());
  for (std::size_t thread = 0; thread < threads; ++thread) {
    for (std::size_t k = 0; k < tables.size(); ++k) tables[k] += by_thread[thread][k];
  }
  return tables;
}

// By factor: the sum over its Dirichlets of their size times -ln Beta(size eta, counts).
inline std::vector<double> pulls_on_eta(Ingredients<double>& source, const Layout& layout,
                                        std::span<const std::int64_t> totals,
                                        std::span<const double> etas) {
  std::vector<double> pulls(totals.size());
  const bool is_tensor = !layout.data().modes.empty();
  for (const std::size_t n_levels :
       is_tensor ? layout.count_blocks() : std::vector{layout.n_loadings()}) {
    const auto size = static_cast<double>(n_levels);
    for (std::size_t k = 0; k < totals.size(); k += simd::lanes<double>) {
      const auto counts = __builtin_convertvector(simd::load(&totals[k]), simd::Doubles);
      const auto one = simd::broadcast(1.0);
      const auto own = log_gamma(source, counts > 0 ? size * simd::load(&etas[k]) : one);
      const auto gap = log_gamma(source, simd::max(counts, one)) - own;
      // -ln Beta = ln(1 + exp(gap)).
      const auto peak = simd::max(gap, simd::Doubles{});
      const auto pull = peak + simd::log1p(simd::exp(gap - 2 * peak));
      simd::store(&pulls[k], simd::load(&pulls[k]) + (counts > 0 ? size * pull : simd::Doubles{}));
    }
  }
  return pulls;
}

}  // namespace detail

inline void draw_eta(Key key, const Layout& layout, const Prior& prior, bool is_binary,
                     std::span<const std::int64_t> totals, const Exchange& exchange,
                     std::size_t threads, State& state) {
  const std::vector<double> etas = etas_of(prior, state);
  std::vector<std::int64_t> tables = detail::count_tables(key, layout, state, etas, threads);
  exchange.add_counts(tables);

  Stream rng(key / 0);
  Ingredients<double> source(rng);
  const std::vector<double> pulls = detail::pulls_on_eta(source, layout, totals, etas);
  const double least = least_eta(layout.n_loadings(), prior, is_binary);
  const auto draw = [&](std::int64_t n_tables, double pull) {
    const double rate = 1 / prior.eta + pull;
    return gamma_above(source, 1 + static_cast<double>(n_tables), least * rate) / rate;
  };
  if (!prior.eta_per_factor) {
    state.eta = draw(std::reduce(tables.begin(), tables.end()),
                     std::accumulate(pulls.begin(), pulls.end(), 0.0));
    return;
  }
  for (std::size_t k = 0; k < prior.n_factors; ++k) {
    state.factor_eta[0][k] = draw(tables[k], pulls[k]);
  }
}

}  // namespace gpdpfa
