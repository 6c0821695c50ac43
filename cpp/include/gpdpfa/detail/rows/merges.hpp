// Which pairs of factors the rows would as soon have as one. Gibbs steps join the copies of a
// factor only by a slow random walk.
//
// The test is the Bayes factor of a pair's counts, under two factors and under one. Each count is
// predicted from those before it in its row, by loadings that lack it. Occam's factors then take
// back what the loadings have learned from all the other counts.
#pragma once

#include <cmath>
#include <span>
#include <vector>

#include "gpdpfa/detail/rows/job.hpp"
#include "gpdpfa/detail/search/pairing.hpp"

namespace gpdpfa::detail {

// A factor's counts for each feature that it has.
inline double depth(const Census& census, Factor k) {
  return static_cast<double>(census.counts[k]) / static_cast<double>(census.entries[k]);
}

// The larger of each pair first, and the closest pair first. That one must be deep: thin
// factors go on forming for long, and until then no test could tell them apart.
inline std::vector<Pair> pairs_by_loadings(const State& state, const Census& census) {
  constexpr double least_depth = 10;
  const std::vector<Factor> used = census.used();
  const auto is_deep = [&](Factor k) { return depth(census, k) >= least_depth; };
  if (std::ranges::none_of(used, is_deep)) return {};
  const Table<double> products = loading_products(state, census, used, {});
  std::vector<Pair> pairs =
      closest_first(used, [&](std::size_t a, std::size_t b) { return distance(products, a, b); });
  std::erase_if(pairs, [&](Pair pair) { return !is_deep(pair.first); });
  return pairs;
}

// The job must be of a warm-up.
template <class Real>
class MergeTest {
 public:
  MergeTest(const RowJob<Real>& job, const State& state, const Census& census,
            std::span<const Pair> pairs)
      : job_(job),
        state_(state),
        census_(census),
        pairs_(pairs),
        etas_(etas_of(job.prior, state)),
        places_(job.prior.n_factors, pairs.size()) {
    for (std::size_t p = 0; p < pairs.size(); ++p) {
      places_[pairs[p].first] = places_[pairs[p].second] = p;
    }
  }

  // `n_batches` is of all ranks.
  [[nodiscard]] std::vector<Pair> idle_pairs(std::span<const RowBatch<Real>> batches,
                                             std::size_t n_batches, const Exchange& exchange,
                                             std::size_t threads) const {
    Table<double> by_batch(n_batches, pairs_.size());
    parallel_for(batches.size(), threads, [&](std::size_t i, std::size_t) {
      double* gains = by_batch[batches[i].number];
      batches[i].is_heavy ? add_heavy(batches[i], gains) : add_light(batches[i], gains);
    });
    exchange.add_reals(by_batch.cells());
    std::vector<double> gains = log_occam_factors();
    std::vector<Pair> idle;
    for (std::size_t p = 0; p < pairs_.size(); ++p) {
      for (std::size_t batch = 0; batch < n_batches; ++batch) gains[p] += by_batch[batch][p];
      const auto [j, k] = pairs_[p];
      const double cost = static_cast<double>(census_.entries[k]) *
                          std::log(std::sqrt(depth(census_, j) * depth(census_, k)));
      if (gains[p] < price * cost) idle.push_back(pairs_[p]);
    }
    return idle;
  }

 private:
  // The allocation has been fitted to the counts, so even a copy gains something. It must pay for
  // its loadings as in Schwarz's criterion.
  static constexpr double price = 0.5;

  // A loading is one of these over the other.
  struct Fraction {
    double counts;
    double mass;

    [[nodiscard]] double without(double own) const {
      return std::max(counts - own, 1e-6 * counts) / (mass - own);
    }
  };

  [[nodiscard]] Fraction loading(std::size_t offset, Factor k) const {
    const double mass = 1 / static_cast<double>(job_.units[k]);
    return {job_.bounded.exact[offset + k] * mass, mass};
  }

  // It has the prior's counts once, and not twice.
  [[nodiscard]] Fraction joined(Fraction a, Fraction b, Pair pair) const {
    const double eta = std::min(etas_[pair.first], etas_[pair.second]);
    return {a.counts + b.counts - eta, a.mass + b.mass - eta * n_features()};
  }

  [[nodiscard]] double n_features() const { return static_cast<double>(job_.loadings.rows()); }

  void add_light(const RowBatch<Real>& batch, double* gains) const {
    constexpr std::size_t width = RowBatch<Real>::width;
    Table<Real> before(width, job_.prior.n_factors);  // Lanes x factors: the counts so far
    std::size_t group = 0;
    batch.for_each_cluster([&](std::size_t row, std::size_t slot, Cluster one) {
      if (std::exchange(group, row / width) != row / width) std::ranges::fill(before.cells(), 0);
      const Factor k = factor_of(one);
      if (places_[k] == pairs_.size() || size_of(one) == 0) return;
      const Pair pair = pairs_[places_[k]];
      const Factor other = pair.first == k ? pair.second : pair.first;
      const Real* shapes = job_.shapes[job_.step_of(batch.rows[row])];
      const double a = shapes[k] + before[row % width][k]++;
      const double b = shapes[other] + before[row % width][other];
      const Fraction own = loading(batch.offsets[slot], k);
      const Fraction others = loading(batch.offsets[slot], other);
      const double apart = (a * own.without(1) + b * others.without(0)) / (a + b);
      gains[places_[k]] += std::log(apart / joined(own, others, pair).without(1));
    });
  }

  // Such a row's counts all but fix its psi, at a price for each of its two free shares.
  void add_heavy(const RowBatch<Real>& batch, double* gains) const {
    Table<double> psi(batch.rows.size(), job_.prior.n_factors);
    batch.for_each_cluster([&](std::size_t row, std::size_t, Cluster one) {
      psi[row][factor_of(one)] += size_of(one);
    });
    for (std::size_t row = 0; row < psi.rows(); ++row) {
      const auto features = job_.rows.features_of(batch.rows[row]);
      const auto counts = job_.rows.counts_of(batch.rows[row]);
      for (std::size_t i = 0; i < features.size(); ++i) {
        add_cell(psi[row], static_cast<std::size_t>(features[i]), static_cast<double>(counts[i]),
                 gains);
      }
      for (std::size_t p = 0; p < pairs_.size(); ++p) {
        gains[p] -= std::log1p(std::min(psi[row][pairs_[p].first], psi[row][pairs_[p].second])) / 2;
      }
    }
  }

  void add_cell(const double* psi, std::size_t v, double count, double* gains) const {
    const Real* phi = job_.loadings[v];
    const double rate = std::inner_product(psi, psi + job_.prior.n_factors, phi, 1e-300);
    for (std::size_t p = 0; p < pairs_.size(); ++p) {
      const auto [j, k] = pairs_[p];
      const std::size_t offset = v * job_.loadings.stride();
      const double both = joined(loading(offset, j), loading(offset, k), pairs_[p]).without(0);
      const double change = psi[j] * (both - phi[j]) + psi[k] * (both - phi[k]);
      gains[p] -= count * std::log1p(std::max(change / rate, -0.999999));
    }
  }

  // By pair: those of its two factors, less that of their union.
  [[nodiscard]] std::vector<double> log_occam_factors() const {
    std::vector<double> sums(pairs_.size());
    const auto add = [&](std::size_t p, std::int64_t first, std::int64_t second, double scale,
                         double sign) {
      const double a = scale * etas_[pairs_[p].first];
      const double b = scale * etas_[pairs_[p].second];
      sums[p] += sign * (shortfall(first, a) + shortfall(second, b) -
                         shortfall(first + second, std::max(a, b)));
    };
    std::vector<std::int64_t> row(job_.prior.n_factors);
    for (const auto& [sizes, factors, counts] : state_.feature_counts) {
      for (std::size_t v = 0, first = 0; v < sizes.size(); first += sizes[v++]) {
        const auto own = std::span(factors).subspan(first, sizes[v]);
        for (std::size_t i = 0; i < own.size(); ++i) row[own[i]] = counts[first + i];
        for (const Factor k : own) {
          if (places_[k] == pairs_.size() || k != pairs_[places_[k]].first) continue;
          const Factor second = pairs_[places_[k]].second;
          if (row[second] > 0) add(places_[k], row[k], row[second], 1, 1);
        }
        for (const Factor k : own) row[k] = 0;
      }
    }
    for (std::size_t p = 0; p < pairs_.size(); ++p) {
      add(p, census_.counts[pairs_[p].first], census_.counts[pairs_[p].second], n_features(), -1);
    }
    return sums;
  }

  // An urn's terms for n draws in turn, less those for each of them as the last.
  static double shortfall(std::int64_t count, double prior) {
    const auto n = static_cast<double>(count);
    const auto rising =
        simd::lgamma(simd::broadcast(n + prior)) - simd::lgamma(simd::broadcast(prior));
    return rising[0] - n * std::log(n - 1 + prior);
  }

  const RowJob<Real>& job_;
  const State& state_;
  const Census& census_;
  std::span<const Pair> pairs_;
  std::vector<double> etas_;
  std::vector<std::size_t> places_;  // By factor: of its pair, or past the last
};

}  // namespace gpdpfa::detail
