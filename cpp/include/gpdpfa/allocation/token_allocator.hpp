// Gibbs steps on the tokens of several features, each given the feature's other tokens.
//
// A feature's tokens wait for each other, but features do not. So each vector lane walks through
// the cells of one feature, and the lanes go in step.
#pragma once

#include <stdexcept>

#include "gpdpfa/allocation/urns.hpp"
#include "gpdpfa/model/likelihood.hpp"

namespace gpdpfa {

template <class Likelihood, class Real>
class TokenAllocator {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr Index no_token = -1;

  struct Features {
    const std::int32_t* steps;  // By cell
    const std::int64_t* counts;
    const Token* tokens;  // The old ones. If null, the urns only guide the new ones.
    Indices cells{};      // For each lane's feature: its first cell, its end and its first token
    Indices ends{};
    Indices first_tokens{};
    Reals log_dispersions = simd::broadcast(Real{1});
  };

  // The urns must hold the features' counts. With `measure`, returns the log odds of the cells,
  // each at the rate that its feature's other tokens give.
  double allocate(Stream& rng, const StepOdds<Real>& odds, Real eta, Features features,
                  bool has_missing_cells, bool measure) {
    Indices cells = features.cells;
    Indices old = features.first_tokens;
    Indices done{};  // Of the cell's counts
    double log_odds = 0;
    n_rows_ = 0;
    is_guided_ = features.tokens == nullptr;
    for (Indices active; simd::any(active = cells < features.ends);) {
      const auto places = simd::to_array(active & cells);
      const bool reads_counts = !Likelihood::is_binary || has_missing_cells;
      const Indices seen = reads_counts ? read(features.counts, places) : Indices{} + 1;
      const Indices is_missing = active & (seen < 0);
      const Indices is_cluster = Likelihood::is_binary ? active : is_missing;
      const Indices rows = odds.rows(read(features.steps, places), is_cluster);
      if (!is_guided_) release(features.tokens, old, active, is_cluster);

      const Reals listed = urns_.weigh(odds, rows);
      const Weights weights{odds, rows, listed, odds.totals(rows), eta};
      const Reals rates = weights.total();
      // A count may also follow one of those before it in its burst.
      const Reals follows = Likelihood::has_bursts
                                ? __builtin_convertvector(done, Reals) * features.log_dispersions
                                : Reals{};
      if (measure) log_odds += log_odds_of(rates + follows, active, is_missing, features);

      const Indices is_last = is_cluster | (done + 1 == seen);
      if constexpr (!Likelihood::is_binary) {
        draw_tokens(rng, weights, follows, active & ~is_cluster, is_last);
      }
      if (Likelihood::is_binary || simd::any(is_cluster)) {
        draw_clusters(rng, weights, is_cluster, is_missing);
      }
      done = is_last ? Indices{} : done + 1;
      cells -= active & is_last;
    }
    if (is_guided_) recount(odds);
    return log_odds;
  }

  Urns<Real>& urns() { return urns_; }
  // Each lane's new tokens, in order, with `no_token` between them.
  [[nodiscard]] std::span<const Indices> rows() const { return {rows_.data(), n_rows_}; }

 private:
  struct Weights {
    const StepOdds<Real>& odds;
    Indices rows;
    Reals listed;  // The sum of odds times n
    Reals all;     // The sum of odds
    Real eta;

    [[nodiscard]] Reals total() const { return listed + eta * all; }
  };

  static Indices read(const auto* values, const auto& places) {
    return simd::by_lane<Index>([&](std::size_t lane) { return values[places[lane]]; });
  }
  static Reals ones(Indices wanted) { return wanted ? simd::broadcast(Real{1}) : Reals{}; }

  // Takes one old token out of each urn, or all those of a cell whose clusters are drawn anew.
  void release(const Token* tokens, Indices& next, Indices wanted, Indices is_cluster) {
    do {
      const Indices old = read(tokens, simd::to_array(wanted & next));
      urns_.remove(old & no_factor, ones(wanted));
      next -= wanted;
      wanted &= is_cluster & (old < ends_cell);
    } while (simd::any(wanted));
  }

  // Most tokens go by the lists, and the few others by the eta part, one at a time.
  Indices draw_factors(Stream& rng, const Weights& weights, Indices wanted) const {
    const Reals targets = rng.uniforms<Real>() * weights.total();
    const auto beyond = simd::to_array((targets - weights.listed) / weights.eta);
    const auto rows = simd::to_array(weights.rows);
    auto factors = simd::to_array(urns_.find(targets));
    simd::for_each_lane(simd::bits(wanted & (targets >= weights.listed)), [&](std::size_t lane) {
      factors[lane] = weights.odds.find(rows[lane], beyond[lane]);
    });
    return simd::load(factors.data());
  }

  void draw_tokens(Stream& rng, const Weights& weights, Reals follows, Indices wanted,
                   Indices is_last) {
    const Indices factors = draw_factors(rng, weights, wanted);
    Indices begins = wanted;
    if constexpr (Likelihood::has_bursts) {
      begins &= rng.uniforms<Real>() * (weights.total() + follows) >= follows;
    }
    if (!is_guided_) urns_.add(factors, ones(begins));
    emit(wanted, begins ? factors : Indices{} + no_factor, is_last);
  }

  // Given the other cells, a factor's count here is negative binomial: a Poisson number of
  // clusters, each of logarithmic size. Behind a one there is at least one cluster.
  void draw_clusters(Stream& rng, const Weights& weights, Indices wanted, Indices is_missing) {
    const Reals rates = weights.total();
    const Indices alone = wanted & (is_missing | (rates >= Real{largest_small_rate}));
    Reals left{};
    if constexpr (Likelihood::is_binary) left = truncated_poisson(rng, rates, wanted & ~alone);
    if (simd::any(alone)) {
      simd::for_each_lane(simd::bits(alone), [&](std::size_t lane) {
        left[lane] = static_cast<Real>(is_missing[lane] ? poisson(rng, rates[lane])
                                                        : truncated_poisson(rng, rates[lane]));
      });
      emit(wanted & (left == 0), Indices{} + no_factor, wanted);
    }
    for (; simd::any(wanted = left > 0); left -= 1) {
      const Indices factors = draw_factors(rng, weights, wanted);
      const Reals q = simd::by_lane<Real>(
          [&](std::size_t lane) { return weights.odds.row(weights.rows[lane])[factors[lane]]; });
      const Reals u = rng.uniforms<Real>();
      Reals sizes = ones(wanted);
      // A second count has the chance 1 - p / q, which is below q / 2.
      if (const auto may_grow = wanted & (2 * u < q); !is_guided_ && simd::any(may_grow)) {
        simd::for_each_lane(simd::bits(may_grow), [&](std::size_t lane) {
          sizes[lane] = static_cast<Real>(logarithmic(rng, q[lane], u[lane]));
        });
        for (Reals more = sizes - 1; simd::any(more > 0); more -= 1) {
          emit(more > 0, factors, Indices{});
        }
      }
      if (!is_guided_) urns_.add(factors, sizes);
      emit(wanted, factors, left == 1);
    }
  }

  void recount(const StepOdds<Real>& odds) {
    urns_.reset(0, odds);
    for (const Indices& row : rows()) {
      const Indices is_counted = (row & no_factor) != no_factor;
      urns_.add(row & no_factor & is_counted, ones(is_counted));
    }
  }

  void emit(Indices wanted, Indices factors, Indices is_last) {
    if (n_rows_ == rows_.size()) [[unlikely]] {
      if (std::cmp_greater(n_rows_, 8 * most_tokens_of_a_feature)) {
        throw std::overflow_error("a feature has many millions of latent counts: raise eta");
      }
      rows_.resize(2 * n_rows_ + 64);
    }
    rows_[n_rows_++] = wanted ? factors | (is_last & ends_cell) : Indices{} + no_token;
  }

  // A missing cell takes back the -rate that it was charged as a zero.
  static double log_odds_of(Reals rates, Indices active, Indices is_missing,
                            const Features& features) {
    Reals seen =
        Likelihood::is_binary ? Bernoulli::log_odds(Reals{}, rates, Reals{}) : simd::log(rates);
    if constexpr (Likelihood::has_bursts) {  // ln(p / q) for each count
      const Reals q = features.log_dispersions;
      seen += Bernoulli::log_odds(Reals{}, q, Reals{}) - q - simd::log(q);
    }
    return simd::sum(is_missing ? rates : (active ? seen : Reals{}));
  }

  Urns<Real> urns_;
  std::vector<Indices> rows_;
  std::size_t n_rows_ = 0;
  bool is_guided_ = false;
};

}  // namespace gpdpfa
