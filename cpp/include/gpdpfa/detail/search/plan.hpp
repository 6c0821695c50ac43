// The burn-in's search for the right factors. None of it touches a kept draw.
//
// On large counts Gibbs steps merge the copies of a factor only by a slow random walk, and never
// revive an empty one. So the search anneals: each sweep keeps a random share of the latent counts,
// which grows to all of them. In rounds, it splits factors, and takes back whatever does not pay
// for its parameters.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <optional>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/model/layout.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

enum class Split : std::uint8_t { by_feature, in_time };

// It depends on the number of the sweep alone, so a run can stop and resume anywhere.
class SearchPlan {
 public:
  SearchPlan() = default;
  SearchPlan(const Layout& layout, const Prior& prior, const Options& options, bool is_collapsed,
             bool is_binary)
      : length_(options.n_burnin >= shortest && helps(layout, prior, options.exchange)
                    ? options.n_burnin
                    : 0),
        warm_up_(is_collapsed && is_binary ? std::min(longest_warm_up, options.n_burnin * 4 / 5)
                                           : 0),
        round_(std::max(is_collapsed ? 2 * shortest_round : shortest_round,
                        options.n_burnin / most_rounds)),
        fewest_counts_(
            std::max({fewest_in_all, fewest_in_a_step * static_cast<double>(layout.n_steps()),
                      fewest_over_prior * initial_eta(layout.n_loadings(), prior) *
                          static_cast<double>(layout.n_loadings())})),
        anneals_(!is_collapsed),
        apart_by_(prior.n_factors == 1 || is_collapsed ? 0 : longest_alike) {}

  // As warm_up.hpp describes.
  [[nodiscard]] bool warms_up(std::uint64_t sweep) const { return sweep < warm_up_; }

  // The share of `total` latent counts that this sweep keeps.
  [[nodiscard]] double kept(std::uint64_t sweep, double total) const {
    if (!anneals_ || progress(sweep) >= annealed || total <= fewest_counts_) return 1;
    const double climbed = std::max(progress(sweep) - settled, 0.0) / (annealed - settled);
    return std::pow(fewest_counts_ / total, 1 - climbed);
  }

  // While all factors are alike, a move that makes them smoother would keep them so.
  [[nodiscard]] bool allows_rescaling(std::uint64_t sweep) const { return sweep >= apart_by_; }

  [[nodiscard]] bool merges(std::uint64_t sweep) const {
    // Until factors have drawn apart, even distinct ones would merge cheaply.
    const bool are_apart = sweep >= std::min(shortest, 2 * length_ / 5);
    return are_apart && sweep % round_ == 0 && progress(sweep) >= settled &&
           progress(sweep) <= merged;
  }
  // Every other round, so that the halves can draw apart before they are split again.
  [[nodiscard]] std::optional<Split> split(std::uint64_t sweep) const {
    if (progress(sweep) >= added || sweep / round_ % 2 == 1) return std::nullopt;
    return sweep / round_ % 4 == 0 ? Split::by_feature : Split::in_time;
  }

 private:
  static constexpr std::uint64_t shortest = 100;
  static constexpr std::uint64_t longest_warm_up = 80;
  static constexpr std::uint64_t longest_alike = 200;
  // A round costs several sweeps, and twice as many of the collapsed route's.
  static constexpr std::uint64_t shortest_round = 10;
  static constexpr std::uint64_t most_rounds = 40;
  // Fewer counts would blur close factors, leave the chains nothing to follow, or drown in the
  // loadings' prior.
  static constexpr double fewest_in_all = 1e5;
  static constexpr double fewest_in_a_step = 4;
  static constexpr double fewest_over_prior = 20;
  // The parts of the burn-in by which each stage is over.
  static constexpr double settled = 0.05;
  static constexpr double annealed = 0.3;
  static constexpr double added = 0.6;
  static constexpr double merged = 0.9;

  // With transitions and few counts a step, as in music, factors differ by what follows them. The
  // search cannot see that and would merge them, and at such counts Gibbs steps mix well alone.
  static bool helps(const Layout& layout, const Prior& prior, const Exchange& exchange) {
    if (!prior.transitions) return prior.n_factors > 1;
    std::int64_t total = layout.own_total();
    exchange.add_counts({&total, 1});
    return prior.n_factors > 1 && std::cmp_greater(total, 10 * layout.n_steps());
  }

  [[nodiscard]] double progress(std::uint64_t sweep) const {
    return sweep < length_ ? static_cast<double>(sweep) / static_cast<double>(length_) : 1;
  }

  std::uint64_t length_ = 0;
  std::uint64_t warm_up_ = 0;
  std::uint64_t round_ = 1;
  double fewest_counts_ = 0;
  bool anneals_ = false;
  std::uint64_t apart_by_ = 0;
};

}  // namespace gpdpfa::detail
