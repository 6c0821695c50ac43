// The collapsed route on its own: its urns against plain lists, and its token allocator against the
// exact posterior of the latent counts.
#pragma once

#include <map>

#include "exact_posterior.hpp"

namespace tests {

using Urns = detail::Urns<float>;
inline constexpr std::size_t n_urns = detail::simd::lanes<float>;
using PlainUrns = std::array<std::map<int, float>, n_urns>;

// Each lane's factors and counts, in their order.
inline auto lists_of(std::span<const detail::ListRow<float>> rows) {
  std::array<std::vector<std::pair<int, float>>, n_urns> lists;
  for (std::size_t i = 0; i < rows.size(); ++i) {
    for (std::size_t lane = 0; lane < n_urns; ++lane) {
      if (rows[i].counts[lane] == 0) continue;
      check(lists[lane].size() == i, "a list has a gap");
      lists[lane].emplace_back(rows[i].factors[lane], rows[i].counts[lane]);
    }
  }
  return lists;
}

// Odds of k + 1 make every weight whole, so a target at each unit finds a factor that many times.
inline void check_weights(Urns& urns, const PlainUrns& plain) {
  const auto sums =
      urns.weigh([](Urns::Indices k) { return __builtin_convertvector(k + 1, Urns::Reals); });
  PlainUrns found;
  for (int unit = 0; unit < static_cast<int>(detail::simd::largest(sums)); ++unit) {
    const float target = static_cast<float>(unit) + 0.5F;
    const auto choice = urns.find(detail::simd::broadcast(target));
    detail::simd::for_each_lane(detail::simd::bits(target < sums), [&](std::size_t lane) {
      check(choice.odds[lane] == static_cast<float>(choice.factors[lane] + 1), "a choice's odds");
      ++found[lane][choice.factors[lane]];
    });
  }
  for (auto& urn : found) {
    for (auto& [k, weight] : urn) weight /= static_cast<float>(k + 1);
  }
  check(found == plain, "the weights");
}

inline void urns_hold_what_plain_lists_do() {
  constexpr int n_factors = 7;
  Engine engine(seed(1));
  Urns urns;
  urns.fill({}, n_factors);
  PlainUrns plain;
  for (int step = 0; step < 600; ++step) {
    const bool adds = engine() % 5 < (step % 200 < 100 ? 3U : 1U);  // They fill up, and run empty.
    Urns::Indices factors{};
    Urns::Reals counts{};
    for (std::size_t lane = 0; lane < n_urns; ++lane) {
      factors[lane] = static_cast<int>(engine() % n_factors);
      counts[lane] = static_cast<float>(engine() % 4);
      float& held = plain[lane][factors[lane]];
      held += adds ? counts[lane] : -counts[lane];
      if (held <= 0) plain[lane].erase(factors[lane]);
    }
    adds ? urns.add(factors, counts) : urns.remove(factors, counts);
    check_weights(urns, plain);
    if (step % 7 > 0) continue;
    const auto lists = lists_of(urns.compact());
    for (std::size_t lane = 0; lane < n_urns; ++lane) {
      check(std::map(lists[lane].begin(), lists[lane].end()) == plain[lane] &&
                lists[lane].size() == plain[lane].size(),
            "a compacted list");
    }
  }
}

inline void urns_drop_dead_factors_and_keep_their_order() {
  std::vector<detail::ListRow<float>> rows;
  for (const int k : {2, 5, 0, 4, 1}) rows.push_back({Urns::Indices{} + k, Urns::Reals{} + 3});
  Urns urns;
  urns.fill(rows, 4);
  const std::vector<std::pair<int, float>> live{{2, 3}, {0, 3}, {1, 3}};
  check(lists_of(urns.compact()).back() == live, "the list");
}

// Allocation and lambda, with theta, c and gamma0 held.
template <class Likelihood>
class TokenChain {
 public:
  TokenChain(const detail::Layout& layout, const gpdpfa::Prior& prior, gpdpfa::State state,
             gpdpfa::Key key)
      : layout_(layout), prior_(prior), state_(std::move(state)), key_(key), route_(layout) {
    detail::sum_theta(layout_, state_, 1, sums_);
  }

  const gpdpfa::State& sweep() {
    const gpdpfa::Key key = key_ / ++state_.sweeps;
    weights_.update(layout_, state_, sums_, 1, false);
    counts_.begin(layout_, prior_, 1, 1);
    const detail::AllocationRequest<float> request{
        layout_, prior_, options_, weights_, sums_.by_factor, counts_, 1, 1, false};
    route_.prepare(request, key / 0, state_);
    route_.allocate(request, key / 1, state_, log_odds_);
    counts_.merge(weights_.factors(), options_.exchange, 1);
    for (std::size_t k = 0; k < prior_.n_factors; ++k) {
      check(total(counts_.by_step(), k) == static_cast<double>(counts_.totals()[k]),
            "the counts by step and by feature differ");
    }
    gpdpfa::Stream rng(key / 2);
    detail::draw_lambda(rng, detail::process_prior(prior_, state_), counts_.totals(),
                        sums_.by_factor, state_.lambda);
    return state_;
  }

 private:
  const detail::Layout& layout_;
  const gpdpfa::Prior& prior_;
  gpdpfa::Options options_;
  gpdpfa::State state_;
  gpdpfa::Key key_;
  detail::ThetaSums sums_;
  detail::StepWeights<float> weights_;
  detail::StepCounts counts_;
  detail::LogOdds log_odds_;
  detail::CollapsedRoute<Likelihood, float> route_;
};

// V eta is little above gamma0 / K, and the factors' theta differ in size. So each of u, c and S
// matters in some factor's mass.
template <class Likelihood>
void tokens_reach_their_posterior() {
  constexpr std::array<Cell, 7> cells{{{0, 0, 2},
                                       {1, 0, 1},
                                       {1, 1, 1},
                                       {2, 1, gpdpfa::missing_count},
                                       {0, 2, 1},
                                       {2, 2, 2},
                                       {1, 4, 1}}};
  constexpr std::array<std::array<double, 3>, 3> theta{{{0.3, 2, 0.1}, {0.2, 1, 1}, {0.1, 0.5, 3}}};
  const Scenario scenario{.name = "",
                          .prior = {.n_factors = 3, .eta = 0.5},
                          .binary = Likelihood::is_binary,
                          .n_features = 6};
  const Observations seen = observations_of(cells, scenario);
  const detail::Layout layout(data_of(scenario, seen), Likelihood::largest_count);
  gpdpfa::State state = detail::initial_state(layout, scenario.prior, 1);
  state.gamma0 = 6;
  state.c = 2;
  for (std::size_t t = 0; t < theta.size(); ++t) std::ranges::copy(theta[t], state.theta[t]);
  const auto statistics = [](const gpdpfa::State&, const ExactPosterior::Counts& counts) {
    std::vector<double> values;
    for (std::size_t v = 0; v < counts.rows(); ++v) {
      for (const double n : std::span(counts[v], counts.columns())) values.push_back(n / (1 + n));
    }
    return values;
  };

  ExactPosterior exact(scenario, cells);
  Engine engine(seed(2));
  for (int i = 0; i < 200'000 / effort_divisor; ++i) {
    std::generate_n(state.lambda[0], 3,
                    [&] { return std::gamma_distribution<>(state.gamma0 / 3)(engine) / state.c; });
    exact.add(state, statistics);
  }
  exact.check_against(means_by_chain(50, 1000 / effort_divisor, [&](std::uint64_t chain) {
    TokenChain<Likelihood> tokens(layout, scenario.prior, state, gpdpfa::Key{seed(3)} / chain);
    return [&, tokens = std::move(tokens)]() mutable {
      const gpdpfa::State& now = tokens.sweep();
      return statistics(now, first_counts(now));
    };
  }));
}

inline Suite tokens_suite() {
  return {{"tokens/urns", urns_hold_what_plain_lists_do},
          {"tokens/dead_factors", urns_drop_dead_factors_and_keep_their_order},
          {"tokens/counts", tokens_reach_their_posterior<gpdpfa::Poisson>},
          {"tokens/binary", tokens_reach_their_posterior<gpdpfa::Bernoulli>}};
}

}  // namespace tests
