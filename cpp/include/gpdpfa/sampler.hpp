// The Gibbs sampler of gamma process dynamic Poisson factor analysis (Acharya, Ghosh and Zhou
// 2015). It makes one transition; burn-in, thinning and output are the caller's.
#pragma once

#include <limits>
#include <numeric>
#include <utility>
#include <variant>
#include <vector>

#include "gpdpfa/detail/allocation/collapsed/route.hpp"
#include "gpdpfa/detail/allocation/drawn/route.hpp"
#include "gpdpfa/detail/dynamics/chains.hpp"
#include "gpdpfa/detail/model/validation.hpp"
#include "gpdpfa/detail/search/round.hpp"
#include "gpdpfa/detail/search/start.hpp"
#include "gpdpfa/detail/search/warm_up.hpp"
#include "gpdpfa/detail/updates/eta.hpp"
#include "gpdpfa/variates.hpp"

namespace gpdpfa::inline GPDPFA_WIDTH {

using detail::Bernoulli;
using detail::NegativeBinomial;
using detail::Poisson;

// `Real` is the type of the loadings and of allocation; theta is always double.
template <class Likelihood = Poisson, class Real = float>
class Sampler {
 public:
  Sampler(Data data, const Prior& prior, Options options = {})
      : layout_(std::move(data), Likelihood::largest_count),
        prior_(prior),
        options_(std::move(options)) {
    detail::validate(prior_);
    detail::require(!prior_.transitions || !layout_.has_effects(),
                    "transitions cannot be combined with seasons or covariates");
    if (detail::suits_collapsed_route(layout_, prior_, options_)) {
      route_.template emplace<Collapsed>(layout_);
    }
    set_burnin(options_.n_burnin);
    // Allocation addresses steps x factors with 32 bits, and pads a row by up to 15.
    detail::require(
        layout_.n_steps() * (prior_.n_factors + 15) <= std::size_t{1} << 32,
        "steps x (n_factors + 15) must be at most 2^32: lower n_factors, or use coarser steps");
    auto dispersions = Likelihood::has_bursts ? detail::initial_dispersions(layout_.data())
                                              : std::vector<double>{};
    State start = detail::initial_state(layout_, prior_,
                                        options_.initial_level.value_or(data_level(dispersions)));
    if (!options_.frozen)
      detail::spread_over_time(key() / detail::stage::starts, layout_, start.theta);
    if (is_collapsed()) detail::roughen(start);
    start.log_dispersions = std::move(dispersions);
    set_state(std::move(start));
  }

  // With `measure`, it also computes log_likelihood(), which changes no draw.
  void sweep(bool measure = false) {
    [[maybe_unused]] const detail::FlushSubnormals flush;
    threads_ = worthwhile_threads();
    detail::Stopwatch watch;

    // These two only in a burn-in
    if (is_warming_up()) return warm_up(measure, watch);
    search();

    // Eqs. 2, 9 and 1, or the same with the loadings integrated out
    std::visit([&](auto& route) { allocate(route, measure, watch); }, route_);

    detail::Chains chains({layout_, prior_, counts_.by_step(), kept_, options_.frozen}, key(),
                          threads_, memory_, state_);
    if (!options_.frozen) chains.draw_effects();  // Of seasons and covariates, if any
    if (is_time_to_rescale()) chains.rescale();   // Not in the paper; it only speeds up mixing
    chains.draw_theta();                          // Eqs. 4 and 5
    counts_.note_cleared();
    timings_.chains += watch.lap();

    chains.draw_rates();                                         // Eq. 6
    if (!options_.frozen) chains.draw_weights(factor_totals());  // Eqs. 8, 3 and 7, in that order
    if (!options_.frozen && prior_.learn_eta) draw_eta();
    timings_.hyperparameters += watch.lap();
    ++state_.sweeps;
  }

  void set_state(State state) {
    detail::validate(state, layout_, prior_, Likelihood::is_binary);
    detail::validate_dispersions(state, Likelihood::has_bursts ? layout_.n_own_features() : 0);
    state_ = std::move(state);
    std::visit([](auto& route) { route.forget(); }, route_);
    detail::lay_out_theta(layout_, prior_, state_);
    detail::sum_theta(layout_, state_, 1, memory_.sums);
  }

  // Moves the end of the burn-in, and with it the stages of its search.
  void set_burnin(std::uint64_t n_burnin) {
    options_.n_burnin = n_burnin;
    search_ = detail::SearchPlan(layout_, prior_, options_, is_collapsed(), Likelihood::is_binary);
  }

  // Whether allocation integrates the loadings out.
  [[nodiscard]] bool is_collapsed() const { return std::holds_alternative<Collapsed>(route_); }
  // Whether the next sweep belongs to the warm-up, whose log-likelihood is of another model.
  [[nodiscard]] bool is_warming_up() const { return search_.warms_up(state_.sweeps); }
  [[nodiscard]] const State& state() const {
    std::visit([&](auto& route) { route.write_tokens(layout_, threads_, state_); }, route_);
    return state_;
  }
  // The same, but that it may lack the tokens, which take about a sweep's time to write out.
  [[nodiscard]] const State& draw() const { return state_; }
  [[nodiscard]] const detail::Layout& layout() const { return layout_; }
  [[nodiscard]] const Timings& timings() const { return timings_; }
  // n[., ., k] of the last sweep, over all shards; padded with zeros.
  [[nodiscard]] const std::vector<std::int64_t>& factor_totals() const { return counts_.totals(); }
  // Of the observed cells, at the rates that the last measured sweep allocated with.
  [[nodiscard]] double log_likelihood() const { return log_likelihood_; }

 private:
  using Drawn = detail::DrawnRoute<Likelihood, Real>;
  using Collapsed = detail::CollapsedRoute<Likelihood, Real>;

  [[nodiscard]] Key key() const { return Key{options_.seed} / options_.chain / state_.sweeps; }

  [[nodiscard]] double total_rate() const {
    return std::inner_product(memory_.sums.by_factor.begin(), memory_.sums.by_factor.end(),
                              state_.lambda[0], 0.0);
  }

  // In place of a sweep, at the start of a burn-in.
  void warm_up(bool measure, detail::Stopwatch& watch) {
    auto& route = std::get<Collapsed>(route_);  // The plan warms up no other.
    for (std::uint64_t pass = 0; pass < detail::passes_per_warm_sweep; ++pass) {
      const bool is_last = pass + 1 == detail::passes_per_warm_sweep;
      const auto request = begin_allocation<Collapsed>(measure && is_last);
      route.warm_up(request, key() / detail::stage::features / pass, state_);
      if (is_last) route.write_counts(request, state_, log_odds_);
      end_allocation(request);
      detail::follow_counts(layout_, counts_.by_step(), threads_, state_);
      counts_.note_cleared();
      detail::sum_theta(layout_, state_, threads_, memory_.sums);
    }
    timings_.allocation += watch.lap();
    if (prior_.learn_eta) draw_eta();
    timings_.hyperparameters += watch.lap();
    ++state_.sweeps;
  }

  template <class Route>
  detail::AllocationRequest<Real> begin_allocation(bool measure) {
    weights_.update(layout_, state_, memory_.sums, threads_, Route::packs_factors);
    counts_.begin(layout_, prior_, Route::writers(layout_, threads_), threads_);
    log_odds_.begin(layout_);
    return {layout_, prior_,   options_, weights_, memory_.sums.by_factor,
            counts_, threads_, kept_,    measure};
  }

  void end_allocation(const detail::AllocationRequest<Real>& request) {
    counts_.merge(weights_.factors(), options_.exchange, threads_);
    if (request.measure) log_likelihood_ = log_odds_.total(options_.exchange) - total_rate();
  }

  void search() {
    kept_ = search_.kept(state_.sweeps, total_rate());
    if (!search_.merges(state_.sweeps)) return;
    const auto hand_over_state = [&](auto& route) {
      route.write_tokens(layout_, threads_, state_);
      route.forget();
    };
    std::visit(hand_over_state, route_);
    detail::SearchRound<Likelihood, Real> round(layout_, prior_, options_.exchange, threads_,
                                                is_collapsed(), state_);
    round.merge_idle_pairs(kept_, weights_);
    round.transfer_contained_parts();
    round.merge_redundant(kept_);
    round.pack();
    if (const auto split = search_.split(state_.sweeps))
      round.split_largest(key() / detail::stage::births, *split);
    detail::sum_theta(layout_, state_, threads_, memory_.sums);
  }

  template <class Route>
  void allocate(Route& route, bool measure, detail::Stopwatch& watch) {
    const auto request = begin_allocation<Route>(measure);
    timings_.weights += watch.lap();

    route.prepare(request, key() / detail::stage::block_shares, state_);
    timings_.loadings += watch.lap();

    route.allocate(request, key() / detail::stage::features, state_, log_odds_);
    end_allocation(request);
    if constexpr (Route::integrates_lambda) {
      Stream rng(key() / detail::stage::lambda);
      detail::draw_lambda(rng, detail::lambda_prior_of(prior_, state_), factor_totals(),
                          memory_.sums.by_factor, state_.lambda);
    }
    const double seconds = watch.lap();
    timings_.loadings += seconds * route.loadings_time_share();
    timings_.allocation += seconds * (1 - route.loadings_time_share());
  }

  [[nodiscard]] bool is_time_to_rescale() const {
    constexpr std::uint64_t every = 8;  // It costs about a sweep of the chains.
    return !options_.frozen && state_.sweeps % every == 0 &&
           search_.allows_rescaling(state_.sweeps);
  }

  void draw_eta() {
    detail::draw_eta(key() / detail::stage::eta, layout_, prior_, Likelihood::is_binary,
                     factor_totals(), options_.exchange, threads_, state_);
  }

  // Latent counts for each unit of exposure.
  [[nodiscard]] double data_level(std::span<const double> log_dispersions) const {
    const Data& data = layout_.data();
    std::int64_t total = log_dispersions.empty() ? layout_.own_total() : 0;
    for (std::size_t v = 0; v < log_dispersions.size(); ++v) {
      const double counts = std::accumulate(data.counts.begin() + data.column_starts[v],
                                            data.counts.begin() + data.column_starts[v + 1], 0.0);
      total += std::llround(std::max(counts, 0.0) / detail::mean_burst(log_dispersions[v]));
    }
    options_.exchange.add_counts({&total, 1});
    const double exposed = std::accumulate(data.exposure.begin(), data.exposure.end(), 0.0);
    return total > 0 ? static_cast<double>(total) / exposed : 1;
  }

  [[nodiscard]] std::size_t worthwhile_threads() const {
    const std::size_t work = 16 * layout_.data().steps.size() +
                             prior_.n_factors * (layout_.n_own_features() + 8 * layout_.n_steps());
    return detail::worthwhile_threads(work, options_.threads);
  }

  detail::Layout layout_;
  Prior prior_;
  Options options_;
  detail::SearchPlan search_;
  mutable State state_;  // Its tokens are written on demand
  detail::ChainMemory memory_;
  detail::StepWeights<Real> weights_;
  std::variant<Drawn, Collapsed> route_;
  detail::StepCounts counts_;
  detail::LogOdds log_odds_;
  double kept_ = 1;  // The share of the latent counts that this sweep keeps
  std::size_t threads_ = 1;
  double log_likelihood_ = std::numeric_limits<double>::quiet_NaN();
  Timings timings_;
};

}  // namespace gpdpfa::inline GPDPFA_WIDTH
