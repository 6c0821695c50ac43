// Bursts: the factors explain l ~ Poisson(rate) bursts, each of Logarithmic(p) counts, which makes
// a cell negative binomial. The state holds q = -ln(1 - p), the log of variance over mean.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/layout.hpp"
#include "gpdpfa/detail/updates/metropolis.hpp"

namespace gpdpfa::detail {

// q is exponential at this rate, the least whole one that gives a burst a finite variance.
inline constexpr double dispersion_prior_rate = 3;
inline constexpr double least_log_dispersion = 1e-6;
inline constexpr double most_log_dispersion = 40;

inline double mean_burst(double q) { return std::expm1(q) / q; }

// A feature's observed counts, and how many of them did not begin a burst.
struct BurstCounts {
  double counts = 0;
  double followers = 0;
  // Only in a burn-in: the cells, and the sums of their counts squared, times rates, and so on.
  double cells = 0;
  double squares = 0;
  double products = 0;
  double rates = 0;
  double squared_rates = 0;

  void note_fit(double count, double rate) {
    ++cells;
    squares += count * count;
    products += count * rate;
    rates += rate;
    squared_rates += rate * rate;
  }
};

// With many bursts in a cell, their number and q pin each other, and q crawls. So a burn-in also
// pulls it towards the variance that the residuals show.
inline void steer_dispersions(std::span<const BurstCounts> seen, double* out) {
  for (std::size_t v = 0; v < seen.size(); ++v) {
    const BurstCounts& own = seen[v];
    if (own.cells < 10 || own.counts - own.followers < 8 * own.cells || !(own.rates > 0)) continue;
    const double scale = own.counts / own.rates;
    const double errors = own.squares - scale * (2 * own.products - scale * own.squared_rates);
    const double shown = std::log(std::max(errors / own.counts, 1.02));
    out[v] = std::min(out[v] + 0.05 * std::clamp(shown - out[v], -1.0, 1.0), most_log_dispersion);
  }
}

// Metropolis steps for ln(q), under the likelihood p^counts / q^bursts.
inline void draw_dispersions(Stream& rng, std::span<const BurstCounts> seen, double* out) {
  for (std::size_t first = 0; first < seen.size(); first += simd::lanes<double>) {
    const std::size_t size = std::min(simd::lanes<double>, seen.size() - first);
    const auto of = [&](auto value) {
      return simd::by_lane<double>([&](std::size_t i) { return value(first + i % size); });
    };
    const auto counts = of([&](std::size_t v) { return seen[v].counts; });
    const auto followers = of([&](std::size_t v) { return seen[v].followers; });
    const auto bursts = counts - followers;
    const auto log_density = [&](simd::Doubles q) {
      const auto log_p = q < 1e-3 ? simd::log(q) - q / 2 + q * q / 24 : simd::log1p(-simd::exp(-q));
      return counts * log_p + (1 - bursts) * simd::log(q) - dispersion_prior_rate * q;
    };
    const auto precision = simd::min(followers, bursts * simd::log1p(counts / (bursts + 1)));
    auto q = of([&](std::size_t v) { return out[v]; });
    const auto u = propose_multiple(rng, 2 / simd::sqrt(2 + precision)).value;
    const auto inside = (q * u >= least_log_dispersion) & (q * u <= most_log_dispersion);
    q *= accept(rng, log_density(q * u) - log_density(q), inside ? u : simd::broadcast(1.0));
    for (std::size_t i = 0; i < size; ++i) out[first + i] = q[i];
  }
}

// From the changes between steps. That errs upwards, which is the side that mixes quickly.
inline std::vector<double> initial_dispersions(const Data& data) {
  std::vector<double> result(data.column_starts.size() - 1);
  for (std::size_t v = 0; v < result.size(); ++v) {
    double total = 1;
    double excess = 0;  // Half the squared changes, less the counts
    const auto begin = static_cast<std::size_t>(data.column_starts[v]);
    const auto end = static_cast<std::size_t>(data.column_starts[v + 1]);
    const auto count = [&](std::size_t cell) { return static_cast<double>(data.counts[cell]); };
    for (std::size_t cell = begin; cell + 1 < end; ++cell) {
      if (count(cell) < 0 || count(cell + 1) < 0) continue;
      const double a = count(cell);
      const double b = count(cell + 1);
      const auto next = static_cast<std::size_t>(data.steps[cell]) + 1;
      const bool adjacent = std::cmp_equal(next, data.steps[cell + 1]) || next == data.n_steps ||
                            data.exposure[next] == 0;
      total += (a + b) / 2;
      excess += ((adjacent ? (a - b) * (a - b) : a * a + b * b) - a - b) / 2;
    }
    result[v] = std::clamp(std::log1p(std::max(excess / total, 0.0)), 0.1, most_log_dispersion);
  }
  return result;
}

}  // namespace gpdpfa::detail
