// The loadings' concentration, with the loadings integrated out: they must be drawn anew.
//
// Its prior is exponential with the mean `prior.eta`, above a lower end. Table counts and a beta
// variate for each Dirichlet make it conjugate (Teh, Jordan, Beal and Blei 2006).
#pragma once

#include <utility>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/random/binomial.hpp"
#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/gamma.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

// On binary data a one sets no bound on its latent count, and as eta falls the counts behind a
// crowded step grow exponentially. A small factor's own eta has too few counts to hold it up.
inline double least_eta(std::size_t n_loadings, const Prior& prior, bool is_binary) {
  constexpr double smallest = 1e-12;  // Its inverse must suit single precision.
  return is_binary || prior.eta_per_factor ? initial_eta(n_loadings, prior) : smallest;
}

// A factor's tally has, at n, how many features have the count n, and at 0 the tables of those
// whose counts are too large for it.
inline constexpr std::size_t tally_size = 16;

inline void add_to_tallies(Stream& rng, const BlockCounts& block, std::span<const double> etas,
                           std::int64_t* tallies) {
  for (std::size_t i = 0; i < block.counts.size(); ++i) {
    const Factor k = block.factors[i];
    const std::int64_t n = block.counts[i];
    std::int64_t* tally = tallies + k * tally_size;
    if (std::cmp_less(n, tally_size)) [[likely]] {
      tally[n] += n > 0 ? 1 : 0;
    } else {
      tally[0] += crt(rng, n, etas[k]);
    }
  }
}

// In CRT(n, eta), customer i opens a table with the chance eta / (eta + i - 1), whatever the others
// did. So the i-th customers of all features take one binomial.
inline std::int64_t draw_tables(Stream& rng, const std::int64_t* tally, double eta) {
  std::int64_t tables = tally[0];
  std::int64_t customers = 0;
  for (std::size_t i = tally_size - 1; i > 0; --i) {
    customers += tally[i];
    tables += binomial(rng, customers, eta / (eta + static_cast<double>(i - 1)));
  }
  return tables;
}

// The tallies of all factors, end to end.
inline std::vector<std::int64_t> tally_counts(Key key, const Layout& layout, const State& state,
                                              std::span<const double> etas, std::size_t threads) {
  std::vector<std::int64_t> tallies(etas.size() * tally_size);
  Table<std::int64_t> by_thread(threads, tallies.size());
  parallel_for(state.feature_counts.size(), threads, [&](std::size_t own, std::size_t thread) {
    Stream rng(key / (layout.first_block() + own + 1));
    add_to_tallies(rng, state.feature_counts[own], etas, by_thread[thread]);
  });
  for (std::size_t thread = 0; thread < threads; ++thread) {
    for (std::size_t i = 0; i < tallies.size(); ++i) tallies[i] += by_thread[thread][i];
  }
  return tallies;
}

// By factor: the sum over its Dirichlets of their size times -ln Beta(size eta, counts).
inline std::vector<double> pulls_on_eta(Ingredients<double>& source, const Layout& layout,
                                        std::span<const std::int64_t> totals,
                                        std::span<const double> etas) {
  std::vector<double> pulls(totals.size());
  const double ends = layout.data().undirected ? 2 : 1;  // What one count adds to a Dirichlet
  for (const std::size_t n_levels :
       layout.data().is_tensor() ? layout.count_blocks() : std::vector{layout.n_loadings()}) {
    const auto size = static_cast<double>(n_levels);
    for (std::size_t k = 0; k < totals.size(); k += simd::lanes<double>) {
      const auto counts = ends * __builtin_convertvector(simd::load(&totals[k]), simd::Doubles);
      const auto one = simd::broadcast(1.0);
      const auto pull = minus_log_beta(source, counts > 0 ? size * simd::load(&etas[k]) : one,
                                       simd::max(counts, one));
      simd::store(&pulls[k], simd::load(&pulls[k]) + (counts > 0 ? size * pull : simd::Doubles{}));
    }
  }
  return pulls;
}

inline void draw_eta(Key key, const Layout& layout, const Prior& prior, bool is_binary,
                     std::span<const std::int64_t> totals, const Exchange& exchange,
                     std::size_t threads, State& state) {
  const std::vector<double> etas = etas_of(prior, state);
  std::vector<std::int64_t> tallies = tally_counts(key, layout, state, etas, threads);
  exchange.add_counts(tallies);

  Stream rng(key / 0);
  std::vector<std::int64_t> tables(prior.n_factors);
  for (std::size_t k = 0; k < tables.size(); ++k) {
    tables[k] = draw_tables(rng, &tallies[k * tally_size], etas[k]);
  }
  Ingredients<double> source(rng);
  const std::vector<double> pulls = pulls_on_eta(source, layout, totals, etas);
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

}  // namespace gpdpfa::detail
