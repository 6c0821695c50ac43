// One round of the search that plan.hpp describes.
#pragma once

#include <set>
#include <vector>

#include "gpdpfa/detail/search/containment.hpp"
#include "gpdpfa/detail/search/merge_loss.hpp"
#include "gpdpfa/detail/search/pairing.hpp"
#include "gpdpfa/detail/search/plan.hpp"
#include "gpdpfa/detail/search/redundancy.hpp"

namespace gpdpfa::detail {

template <class Likelihood, class Real>
class SearchRound {
 public:
  SearchRound(const Layout& layout, const Prior& prior, const Exchange& exchange,
              std::size_t threads, bool is_collapsed, State& state)
      : layout_(layout),
        prior_(prior),
        exchange_(exchange),
        threads_(threads),
        is_collapsed_(is_collapsed),
        state_(state) {}

  // `kept` is the share of the counts that the state was fitted to. `weights` is scratch.
  void merge_idle_pairs(double kept, StepWeights<Real>& weights) {
    std::set<std::pair<Factor, Factor>> tried;
    for (int pass = 0; pass < most_passes; ++pass) {
      const Census census(state_, exchange_);
      const std::vector<Pair> pairs =
          untried(pairs_by_closeness(Gram(layout_, state_, census, exchange_)), tried);
      if (pairs.empty()) return;
      ThetaSums sums;
      sum_theta(layout_, state_, threads_, sums);
      weights.update(layout_, state_, sums, threads_);
      const auto losses = MergeLoss<Likelihood, Real>(layout_, prior_, state_, weights, census,
                                                      pairs, is_collapsed_)
                              .measure(exchange_, threads_);
      const double price = layout_.data().is_tensor() ? tensor_merge_price : merge_price;
      std::vector<Pair> idle;
      for (std::size_t p = 0; p < pairs.size(); ++p) {
        if (losses[p] < price * cost_of(pairs[p].second, census, kept)) idle.push_back(pairs[p]);
      }
      Moves(layout_, state_).merge(idle, census);
      // A pass costs several sweeps, and one that finds little is the last.
      if (8 * idle.size() <= pairs.size()) return;
    }
  }

  // Each joins the closest factor that stays, and the sweeps that follow share its counts out.
  void merge_redundant(double kept) {
    // The regressions hold for a matrix, where factors with one course in time add up to one
    // factor. In a tensor they do not: two clubs that meet on the same days are not one club.
    if (layout_.data().is_tensor()) return;
    const Census census(state_, exchange_);
    if (census.n_used() < 2 || (is_collapsed_ && census.n_used() > most_regressed)) return;
    const Gram gram(layout_, state_, census, exchange_);
    const std::vector<Factor>& used = gram.factors;
    Redundancy redundancy(gram, kept);
    std::vector<double> costs(used.size());
    std::ranges::transform(used, costs.begin(), [&](Factor k) { return cost_of(k, census, kept); });
    std::vector<bool> goes(census.counts.size());
    for (std::size_t left = used.size(); left > 1; --left) {
      std::size_t least = used.size();
      double bar = redundancy_price;
      for (std::size_t i = 0; i < used.size(); ++i) {
        if (goes[used[i]] || !(redundancy.least_loss(i) < bar * costs[i])) continue;
        const double price = redundancy.loss(i) / costs[i];
        if (price >= bar) continue;
        bar = price;
        least = i;
      }
      if (least == used.size()) break;
      goes[used[least]] = true;
      redundancy.drop(least);
    }
    if (std::ranges::count(goes, true) == 0) return;
    std::vector<Pair> pairs;
    std::vector<bool> placed(goes.size());
    for (const auto [j, k] : pairs_by_closeness(gram)) {
      const Pair pair = goes[j] ? Pair{k, j} : Pair{j, k};
      if (goes[j] == goes[k] || placed[pair.second]) continue;
      placed[pair.second] = true;
      pairs.push_back(pair);
    }
    Moves(layout_, state_).merge(pairs, census);
  }

  void transfer_contained_parts() {
    for (int pass = 0; pass < most_transfer_passes; ++pass) {
      const Census census(state_, exchange_);
      const std::vector<Transfer> transfers = contained_parts(state_, census, exchange_);
      if (transfers.empty()) return;
      Moves(layout_, state_).transfer(transfers, census);
    }
  }

  void pack() { Moves(layout_, state_).pack(Census(state_, exchange_)); }

  // As far as there are empty factors.
  void split_largest(Key key, Split split) {
    const Census census(state_, exchange_);
    const std::vector<Factor> order = census.largest_first();
    const auto empty = std::span(order).subspan(census.n_used());
    std::vector<Pair> pairs;
    for (std::size_t i = 0; i < std::min(census.n_used(), empty.size()); ++i)
      pairs.push_back({order[i], empty[i]});
    Moves(layout_, state_).split(key, pairs, split == Split::in_time);
  }

 private:
  static constexpr int most_passes = 6;
  static constexpr int most_transfer_passes = 4;
  // The regressions cost the cube of the factors, and a collapsed sweep next to nothing for each.
  static constexpr std::size_t most_regressed = 128;
  // The nats that a factor must earn for each unit of its cost. Lower prices keep noise, and higher
  // ones cost text its small factors; bench/recovery.py shows both.
  static constexpr double merge_price = 0.095;
  static constexpr double redundancy_price = 0.06;
  // Schwarz's own. Two modes can fit noise against each other, and no regression takes that back.
  static constexpr double tensor_merge_price = 0.5;

  // As in Schwarz's criterion, a parameter costs more the more counts pin it down. From some fifty
  // counts the cost rises faster, since a chain that is still settling then leaves more to gain.
  // Below a dozen it falls away: there Gibbs steps drop spare factors by themselves.
  [[nodiscard]] double cost_of(Factor k, const Census& census, double kept) const {
    if (is_saturated(k, census)) return -std::numeric_limits<double>::infinity();
    const double parameters = parameters_of(k, census, kept);
    const double depth = std::log1p(static_cast<double>(census.counts[k]) / parameters);
    const double thin = std::min(1.0, depth / 2.5);
    return parameters * depth * std::max(1.0, depth * depth / 16) * thin * thin * thin;
  }

  // Under a small eta, a crowded step of binary data needs several factors although one would give
  // the same rates: alone, it reaches that many features only by millions of latent counts.
  [[nodiscard]] bool is_saturated(Factor k, const Census& census) const {
    if (!Likelihood::is_binary || !is_collapsed_) return false;
    double peak = 0;
    for (std::size_t t = 0; t < layout_.n_steps(); ++t) {
      peak = std::max(peak, layout_.data().exposure[t] * strength(layout_, state_, t, k));
    }
    constexpr double crowded = 0.1;  // The step's share of the factor's counts
    return 2 * peak > static_cast<double>(census.entries[k]) &&
           peak > crowded * static_cast<double>(census.counts[k]);
  }

  // Its loadings in use, and its steps in use as far as the chain leaves them free.
  [[nodiscard]] double parameters_of(Factor k, const Census& census, double kept) const {
    double steps = 0;
    for (std::size_t t = 0; t < layout_.n_steps(); ++t) {
      steps += std::min(kept * layout_.data().exposure[t] * strength(layout_, state_, t, k), 1.0);
    }
    const double lambda = kept * state_.lambda[0][k];
    const bool is_free = prior_.dynamics == Dynamics::independent;
    return static_cast<double>(census.entries[k]) +
           steps * (is_free ? 1 : std::sqrt(lambda / (lambda + 4)));
  }

  const Layout& layout_;
  const Prior& prior_;
  const Exchange& exchange_;
  std::size_t threads_;
  bool is_collapsed_;
  State& state_;
};

}  // namespace gpdpfa::detail
