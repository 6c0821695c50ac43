// The parts of the burn-in's search, on states whose factors are planted.
#pragma once

#include "gpdpfa/sampler.hpp"
#include "scenarios.hpp"

namespace tests {

// A factor's strengths over 12 steps, and its weights on 9 features.
struct Shape {
  std::array<double, 12> strengths;
  std::array<double, 9> loadings;
};

inline constexpr Shape early{{9, 9, 8, 7, 5, 3, 1, 1, 1, 1, 1, 1}, {5, 3, 2}};
inline constexpr Shape late{{1, 1, 1, 1, 1, 1, 2, 4, 6, 8, 9, 9}, {0, 0, 0, 4, 4, 2}};
inline constexpr Shape odd{{1, 6, 1, 6, 1, 6, 1, 6, 1, 6, 1, 6}, {0, 0, 0, 0, 0, 1, 3, 3, 3}};
inline constexpr Shape empty{{}, {1}};

// Counts at their expected values, and a state that holds them in the right factors.
class Planted {
 public:
  Planted(std::initializer_list<Shape> shapes, double level, std::int64_t largest = 1'000'000)
      : prior{.n_factors = shapes.size()},
        shapes_(shapes),
        level_(level),
        seen_(observe(largest)),
        layout({12, 9, seen_.starts, seen_.steps, seen_.counts}, largest),
        state(detail::initial_state(layout, prior, static_cast<double>(shapes.size()))) {
    std::vector<std::int64_t> row(shapes.size());
    for (std::size_t v = 0; v < 9; ++v) {
      for (std::size_t k = 0; k < row.size(); ++k) {
        double sum = 0;
        for (std::size_t t = 0; t < 12; ++t) {
          state.theta[t][k] = level * shapes_[k].strengths[t];
          sum += rate(t, v, k);
        }
        row[k] = std::llround(sum);
      }
      state.feature_counts[v].clear();  // So few features are a block each.
      state.feature_counts[v].append(row);
    }
  }

  [[nodiscard]] detail::Census census() const { return {state, exchange}; }
  [[nodiscard]] detail::Gram gram() const { return {layout, state, census(), exchange}; }
  detail::Moves moves() { return {layout, state}; }
  auto round() {
    return detail::SearchRound<gpdpfa::Poisson, float>(layout, prior, exchange, 1, false, state);
  }

  [[nodiscard]] double count(std::size_t v, std::size_t k) const {
    double found = 0;
    detail::for_each_count(state.feature_counts[v], [&](std::size_t, std::size_t own, auto n) {
      found += own == k ? static_cast<double>(n) : 0;
    });
    return found;
  }
  [[nodiscard]] double strength(std::size_t t, std::size_t k) const {
    return detail::strength(layout, state, t, k);
  }
  // Each step's rate, and then each feature's count.
  [[nodiscard]] std::vector<double> margins() const {
    std::vector<double> sums(12 + 9);
    for (std::size_t k = 0; k < prior.n_factors; ++k) {
      for (std::size_t t = 0; t < 12; ++t) sums[t] += strength(t, k);
      for (std::size_t v = 0; v < 9; ++v) sums[12 + v] += count(v, k);
    }
    return sums;
  }

  gpdpfa::Prior prior;
  gpdpfa::Exchange exchange;

 private:
  [[nodiscard]] double rate(std::size_t t, std::size_t v, std::size_t k) const {
    const auto& [strengths, loadings] = shapes_[k];
    return level_ * strengths[t] * loadings[v] / std::reduce(loadings.begin(), loadings.end());
  }

  [[nodiscard]] Observations observe(std::int64_t largest) const {
    Observations seen;
    for (std::size_t v = 0; v < 9; ++v) {
      for (std::size_t t = 0; t < 12; ++t) {
        double sum = 0;
        for (std::size_t k = 0; k < shapes_.size(); ++k) sum += rate(t, v, k);
        seen.add(t, std::min<std::int64_t>(std::llround(sum), largest), 1);
      }
      seen.starts.push_back(std::ssize(seen.steps));
    }
    return seen;
  }

  std::vector<Shape> shapes_;
  double level_;
  Observations seen_;

 public:
  detail::Layout layout;
  gpdpfa::State state;
};

inline bool is_near(double found, double right, double share = 1e-9) {
  return std::abs(found - right) <= share * std::abs(right);
}

inline void check_margins(const Planted& planted, const std::vector<double>& before) {
  detail::validate(planted.state, planted.layout, planted.prior);
  check(std::ranges::equal(planted.margins(), before,
                           [](double a, double b) { return is_near(a, b); }),
        "a step's rate or a feature's count changed");
}

inline void the_search_ends_with_the_burn_in() {
  const Planted planted({early, late}, 1);
  for (const std::uint64_t n_burnin : {0, 1, 99, 100, 101, 333, 2000}) {
    for (const bool is_collapsed : {false, true}) {
      const detail::SearchPlan plan(planted.layout, planted.prior, {.n_burnin = n_burnin},
                                    is_collapsed, true);
      int rounds = 0;
      double kept = 0;
      for (std::uint64_t sweep = 0; sweep < 2 * n_burnin + 100; ++sweep) {
        check(plan.kept(sweep, 1e8) >= kept, "the kept share fell");
        kept = plan.kept(sweep, 1e8);
        rounds += plan.merges(sweep) ? 1 : 0;
        check(kept == 1 || 10 * sweep < 3 * n_burnin, "annealing goes on past 30%");
        check(!plan.merges(sweep) || 10 * sweep <= 9 * n_burnin, "merging goes on past 90%");
        check(!plan.warms_up(sweep) || (is_collapsed && sweep < n_burnin), "a draw is a warm-up");
      }
      const bool searches = n_burnin >= 100;
      check((rounds > 0) == searches, "the rounds of a burn-in of " + std::to_string(n_burnin));
      check(is_near(plan.kept(0, 1e8), searches && !is_collapsed ? 1e-3 : 1), "the first share");
    }
  }
}

inline void the_start_and_the_warm_up_set_the_rates_they_promise() {
  Planted planted({empty, empty, empty}, 1);
  planted.state = detail::initial_state(planted.layout, planted.prior, 30);
  const auto before = planted.margins();
  detail::spread_over_time(gpdpfa::Key{seed(0)}, planted.layout, planted.state.theta);
  detail::roughen(planted.state);
  check_margins(planted, before);
  check(planted.state.lambda[0][0] == 300, "the roughness");
  check(planted.strength(1, 0) > planted.strength(10, 0) &&
            planted.strength(1, 2) < planted.strength(10, 2),
        "the factors' stretches of time");

  gpdpfa::Table<std::int64_t> counts(12, 3);
  counts[4][1] = 7;
  detail::follow_counts(planted.layout, counts, 1, planted.state);
  check(is_near(planted.strength(4, 1), 7.02) && is_near(planted.strength(4, 0), 0.02),
        "the rates");
  check(counts[4][1] == 0, "the counts were not cleared");
}

inline void merging_and_packing_keep_the_margins() {
  Planted planted({early, late, odd}, 100);
  planted.state.lambda[0][1] = 3;
  const auto before = planted.margins();
  const auto held = planted.census().counts;
  const double last = planted.strength(3, 2);
  planted.moves().merge(std::array<detail::Pair, 1>{{{0, 1}}}, planted.census());
  check_margins(planted, before);
  check(planted.census().counts == std::vector<std::int64_t>{held[0] + held[1], 0, held[2]},
        "the merge");
  planted.round().pack();
  check_margins(planted, before);
  check(planted.census().counts[1] == held[2] && planted.strength(3, 1) == last, "the packing");
}

inline void a_split_divides_the_steps_or_the_features() {
  for (const detail::Split split : {detail::Split::in_time, detail::Split::by_feature}) {
    Planted planted({odd, empty}, 10'000);
    const auto before = planted.margins();
    planted.round().split_largest(gpdpfa::Key{seed(0)}, split);
    check_margins(planted, before);
    const bool in_time = split == detail::Split::in_time;
    check(is_near(planted.strength(0, 1) / before[0], in_time ? 0.1 : 0.5) &&
              is_near(planted.strength(11, 1) / before[11], in_time ? 0.9 : 0.5),
          "the steps' parts");
    for (std::size_t v = 5; v < 9; ++v) {
      const double lean = std::abs(planted.count(v, 1) / before[12 + v] - 0.5);
      check(std::abs(lean - (in_time ? 0 : 0.4)) < z_limit * std::sqrt(0.25 / before[12 + v]),
            "a feature's part");
    }
  }
}

inline void the_gram_matrices_are_the_plain_sums() {
  const Planted planted({odd, empty, {early.strengths, {1, 0, 0, 2, 0, 3, 4}}, late}, 100);
  const detail::Gram gram = planted.gram();
  check(gram.factors == std::vector<gpdpfa::Factor>{2, 3, 0}, "the factors, largest first");
  const auto margins = planted.margins();
  const auto counts = planted.census().counts;
  const double total = std::reduce(margins.begin() + 12, margins.end());
  for (std::size_t a = 0; a < 3; ++a) {
    for (std::size_t b = 0; b < 3; ++b) {
      const std::size_t j = gram.factors[a];
      const std::size_t k = gram.factors[b];
      double by_step = 0;
      double by_feature = 0;
      for (std::size_t t = 0; t < 12; ++t)
        by_step += planted.strength(t, j) * planted.strength(t, k) / margins[t];
      for (std::size_t v = 0; v < 9; ++v) {
        by_feature +=
            planted.count(v, j) * planted.count(v, k) * total / std::max(margins[12 + v], 1.0);
      }
      check(is_near(gram.by_step[a][b], by_step), "over steps");
      check(is_near(gram.by_feature[a][b], by_feature / static_cast<double>(counts[j] * counts[k])),
            "over features");
    }
  }
}

// At the mean loadings, with `second` joined to `first` if they differ.
template <class Likelihood>
double plain_log_odds(const Planted& planted, std::size_t first, std::size_t second) {
  const gpdpfa::Data& data = planted.layout.data();
  const auto counts = planted.census().counts;
  const double eta = planted.prior.eta;
  double sum = 0;
  for (std::size_t v = 0; v < 9; ++v) {
    for (auto cell = data.column_starts[v]; cell < data.column_starts[v + 1]; ++cell) {
      const auto at = static_cast<std::size_t>(cell);
      double rate = 0;
      for (std::size_t k = 0; k < counts.size(); ++k) {
        const bool is_joined = first != second && (k == first || k == second);
        const double own =
            is_joined ? planted.count(v, first) + planted.count(v, second) : planted.count(v, k);
        const auto all =
            static_cast<double>(is_joined ? counts[first] + counts[second] : counts[k]);
        rate += planted.strength(static_cast<std::size_t>(data.steps[at]), k) * (eta + own) /
                (9 * eta + all);
      }
      const auto n = static_cast<double>(data.counts[at]);
      if (Likelihood::has_bursts) {
        const double shape = rate / planted.state.log_dispersions[v];
        sum += std::lgamma(n + shape) - std::lgamma(shape);
      } else {
        sum += Likelihood::is_binary ? std::log(std::expm1(rate)) : n * std::log(rate);
      }
    }
  }
  return sum;
}

template <class Likelihood>
void a_merge_loses_what_the_likelihood_says() {
  Planted planted({early, late, odd, {late.strengths, {1, 1, 1, 1, 1, 1, 1, 1, 1}}},
                  Likelihood::is_binary ? 0.5 : 20, Likelihood::largest_count);
  planted.state.log_dispersions.assign(9, 0.7);
  detail::ThetaSums sums;
  detail::sum_theta(planted.layout, planted.state, 1, sums);
  detail::StepWeights<float> weights;
  weights.update(planted.layout, planted.state, sums, 1);
  // The last factor has counts in every feature, so the thin route's shortcut is exact for its
  // pair.
  const std::array<detail::Pair, 2> pairs{{{3, 0}, {1, 2}}};
  for (const bool is_thin : {false, true}) {
    const auto losses =
        detail::MergeLoss<Likelihood, float>(planted.layout, planted.prior, planted.state, weights,
                                             planted.census(), pairs, is_thin)
            .measure(planted.exchange, 1);
    for (std::size_t p = 0; p < (is_thin ? 1 : 2); ++p) {
      const double right = plain_log_odds<Likelihood>(planted, 0, 0) -
                           plain_log_odds<Likelihood>(planted, pairs[p].first, pairs[p].second);
      check(is_near(losses[p], right, 1e-4), "the loss of pair " + std::to_string(p));
    }
  }
}

// Factors that share their loadings, or their course in time, are one factor.
inline void copies_merge_and_distinct_factors_stay() {
  Planted planted({early, {odd.strengths, early.loadings}, late, {late.strengths, odd.loadings}},
                  300);
  std::set<std::pair<gpdpfa::Factor, gpdpfa::Factor>> tried;
  const auto closest = detail::untried(detail::pairs_by_closeness(planted.gram()), tried);
  check(closest.size() == 2 && closest[0].first / 2 == closest[0].second / 2, "the closest pairs");
  detail::StepWeights<float> weights;
  planted.round().merge_idle_pairs(1, weights);
  const auto counts = planted.census().counts;
  check(planted.census().n_used() == 2 && counts[0] * counts[1] == 0 && counts[2] * counts[3] == 0,
        "the factors that are left");
}

// Of (1, 0, 0), (0, 1, 0) and (1, 1, 0.5).
inline void regressions_have_the_residuals_of_geometry() {
  gpdpfa::Table<double> products(3, 3);
  std::ranges::copy(std::array{1.0, 0.0, 1.0}, products[0]);
  std::ranges::copy(std::array{0.0, 1.0, 1.0}, products[1]);
  std::ranges::copy(std::array{1.0, 1.0, 2.25}, products[2]);
  detail::Regressions regressions(products);
  const auto are = [&](std::size_t i, double free, double positive) {
    return is_near(regressions.residual(i), free, 1e-6) &&
           is_near(regressions.positive_residual(i), positive, 1e-6);
  };
  check(are(2, 0.25, 0.25), "a sum of the others");
  check(are(0, 0.2, 1 - 1 / 2.25), "a difference of the others");
  regressions.drop(1);
  check(are(2, 1.25, 1.25), "after a drop");
}

inline void a_mixture_of_other_factors_goes() {
  Shape mixture{odd.strengths, early.loadings};
  std::ranges::transform(early.loadings, late.loadings, mixture.loadings.begin(), std::plus{});
  Planted mixed({early, late, mixture}, 300);
  mixed.round().merge_redundant(1);
  check(mixed.census().n_used() == 2 && mixed.census().counts[2] == 0, "the mixture stayed");
  Planted distinct({early, late, odd}, 300);
  distinct.round().merge_redundant(1);
  check(distinct.census().n_used() == 3, "a distinct factor went");
}

inline void a_contained_part_is_handed_over() {
  Planted planted({early, {late.strengths, {5, 3, 2, 12, 12, 6}}}, 1000);
  const auto parts = detail::contained_parts(planted.state, planted.census(), planted.exchange);
  // A quarter of the second factor is the first, which bins of 1 / 31 round down.
  check(parts.size() == 1 && parts[0].pair.first == 1 && is_near(parts[0].share, 7.0 / 31),
        "the part");
  const auto features = planted.margins();
  const double before = planted.count(0, 1);
  planted.round().transfer_contained_parts();
  check(planted.count(0, 1) < 0.1 * before && planted.count(3, 0) == 0, "the counts that moved");
  check(std::equal(features.begin() + 12, features.end(), planted.margins().begin() + 12),
        "counts were lost");
}

inline Suite search_suite() {
  return {{"search/plan", the_search_ends_with_the_burn_in},
          {"search/start", the_start_and_the_warm_up_set_the_rates_they_promise},
          {"search/merge", merging_and_packing_keep_the_margins},
          {"search/split", a_split_divides_the_steps_or_the_features},
          {"search/gram", the_gram_matrices_are_the_plain_sums},
          {"search/loss_counts", a_merge_loses_what_the_likelihood_says<gpdpfa::Poisson>},
          {"search/loss_binary", a_merge_loses_what_the_likelihood_says<gpdpfa::Bernoulli>},
          {"search/loss_bursts", a_merge_loses_what_the_likelihood_says<gpdpfa::NegativeBinomial>},
          {"search/copies", copies_merge_and_distinct_factors_stay},
          {"search/regressions", regressions_have_the_residuals_of_geometry},
          {"search/mixture", a_mixture_of_other_factors_goes},
          {"search/containment", a_contained_part_is_handed_over}};
}

}  // namespace tests
