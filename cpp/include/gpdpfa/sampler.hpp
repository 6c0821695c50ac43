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
#include "gpdpfa/detail/dynamics/effects.hpp"
#include "gpdpfa/detail/dynamics/gamma_chain.hpp"
#include "gpdpfa/detail/dynamics/single_chain.hpp"
#include "gpdpfa/detail/dynamics/slopes.hpp"
#include "gpdpfa/detail/dynamics/transitions.hpp"
#include "gpdpfa/detail/model/validation.hpp"
#include "gpdpfa/detail/search/round.hpp"
#include "gpdpfa/detail/search/start.hpp"
#include "gpdpfa/detail/search/warm_up.hpp"
#include "gpdpfa/detail/updates/eta.hpp"
#include "gpdpfa/detail/updates/hyperparameters.hpp"
#include "gpdpfa/detail/updates/rescaling.hpp"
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
    if (!options_.frozen) detail::spread_over_time(key(starts), layout_, start.theta);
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

    if (!options_.frozen) draw_effects();  // Of seasons and covariates, if any
    if (is_time_to_rescale()) rescale();   // Not in the paper; it only speeds up mixing
    draw_theta();                          // Eqs. 4 and 5
    detail::sum_theta(layout_, state_, threads_, sums_);
    timings_.chains += watch.lap();

    draw_rates();                          // Eq. 6
    if (!options_.frozen) draw_weights();  // Eqs. 8, 3 and 7, in that order
    if (!options_.frozen && prior_.learn_eta) draw_eta();
    timings_.hyperparameters += watch.lap();
    ++state_.sweeps;
  }

  void set_state(State state) {
    detail::validate(state, layout_, prior_, Likelihood::is_binary);
    detail::validate_dispersions(state, Likelihood::has_bursts ? layout_.n_own_features() : 0);
    state_ = std::move(state);
    std::visit([](auto& route) { route.forget(); }, route_);
    if (state_.theta.is_bare() != detail::is_single_chain(prior_)) {
      const Table<double> given =
          std::exchange(state_.theta, detail::step_table<double>(layout_, prior_));
      for (std::size_t t = 0; t < given.rows(); ++t) state_.theta[t][0] = given[t][0];
    }
    detail::sum_theta(layout_, state_, 1, sums_);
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

  enum Stage : std::uint8_t {
    block_shares,
    features,
    rescaling,
    chains,
    rates,
    weights,
    effects,
    pool,
    births,
    starts,
    eta,
    lambda,
    slopes
  };

  [[nodiscard]] Key key(Stage stage) const {
    return Key{options_.seed} / options_.chain / state_.sweeps / stage;
  }

  [[nodiscard]] double total_rate() const {
    return std::inner_product(sums_.by_factor.begin(), sums_.by_factor.end(), state_.lambda[0],
                              0.0);
  }

  // In place of a sweep, at the start of a burn-in.
  void warm_up(bool measure, detail::Stopwatch& watch) {
    auto& route = std::get<Collapsed>(route_);  // The plan warms up no other.
    for (std::uint64_t pass = 0; pass < detail::passes_per_warm_sweep; ++pass) {
      const bool is_last = pass + 1 == detail::passes_per_warm_sweep;
      const auto request = begin_allocation<Collapsed>(measure && is_last);
      route.warm_up(request, key(features) / pass, state_);
      if (is_last) route.write_counts(request, state_, log_odds_);
      end_allocation(request);
      detail::follow_counts(layout_, counts_.by_step(), threads_, state_);
      counts_.note_cleared();
      detail::sum_theta(layout_, state_, threads_, sums_);
    }
    timings_.allocation += watch.lap();
    if (prior_.learn_eta) draw_eta();
    timings_.hyperparameters += watch.lap();
    ++state_.sweeps;
  }

  template <class Route>
  detail::AllocationRequest<Real> begin_allocation(bool measure) {
    weights_.update(layout_, state_, sums_, threads_, Route::packs_factors);
    counts_.begin(layout_, prior_, Route::writers(layout_, threads_), threads_);
    log_odds_.begin(layout_);
    return {layout_, prior_,   options_, weights_, sums_.by_factor,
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
    if (const auto split = search_.split(state_.sweeps)) round.split_largest(key(births), *split);
    detail::sum_theta(layout_, state_, threads_, sums_);
  }

  template <class Route>
  void allocate(Route& route, bool measure, detail::Stopwatch& watch) {
    const auto request = begin_allocation<Route>(measure);
    timings_.weights += watch.lap();

    route.prepare(request, key(block_shares), state_);
    timings_.loadings += watch.lap();

    route.allocate(request, key(features), state_, log_odds_);
    end_allocation(request);
    if constexpr (Route::integrates_lambda) {
      Stream rng(key(lambda));
      detail::draw_lambda(rng, lambda_prior(), factor_totals(), sums_.by_factor, state_.lambda);
    }
    const double seconds = watch.lap();
    timings_.loadings += seconds * route.loadings_time_share();
    timings_.allocation += seconds * (1 - route.loadings_time_share());
  }

  void draw_effects() {
    detail::draw_effects(key(effects), layout_, prior_, counts_.by_step(), kept_,
                         prior_.fixed_lambda ? std::nullopt : std::optional(lambda_prior()),
                         threads_, state_);
    detail::draw_slopes(key(slopes), layout_, prior_, counts_.by_step(), kept_, threads_, state_);
  }

  [[nodiscard]] bool is_time_to_rescale() const {
    const bool can =
        !options_.frozen && !prior_.fixed_lambda && prior_.dynamics != Dynamics::independent;
    constexpr std::uint64_t every = 8;  // It costs about a sweep of the chains.
    return can && state_.sweeps % every == 0 && search_.allows_rescaling(state_.sweeps);
  }

  void rescale() {
    if (prior_.transitions) {
      Stream rng(key(rescaling));
      return detail::Transitions::rescale(rng, layout_, prior_, state_);
    }
    detail::parallel_for(state_.lambda.stride() / detail::simd::lanes<double>, threads_,
                         [&](std::size_t group, std::size_t) {
                           Stream rng(key(rescaling) / group);
                           detail::Rescaling(layout_, prior_, state_,
                                             group * detail::simd::lanes<double>, kept_)
                               .attempt(rng, counts_.by_step(), lambda_prior());
                         });
  }

  void draw_theta() {
    const detail::ChainRequest request{layout_, prior_, counts_.by_step(), kept_, options_.frozen};
    prior_.transitions ? transitions_.draw(request, key(chains), threads_, state_)
                       : draw_chains(request);
    counts_.note_cleared();
  }

  void draw_chains(const detail::ChainRequest& request) {
    const std::size_t slabs = (prior_.n_factors - 1) / detail::factors_per_slab(layout_) + 1;
    chain_rates_.resize(threads_);
    detail::parallel_for(
        layout_.sequences().size() * slabs, threads_, [&](std::size_t item, std::size_t thread) {
          Stream rng(key(chains) / item);
          if (detail::is_single_chain(prior_))
            return detail::draw_single_chain(rng, request, item, chain_rates_[thread], state_);
          detail::GammaChain(request, state_, item / slabs, item % slabs)
              .draw(rng, chain_rates_[thread]);
        });
  }

  void draw_rates() {
    if (prior_.dynamics == Dynamics::pooled && !options_.frozen) {
      Stream rng(key(pool));
      detail::draw_pool(rng, layout_, prior_, sums_, state_);
    }
    detail::parallel_for(layout_.sequences().size(), threads_,
                         [&](std::size_t sequence, std::size_t) {
                           Stream rng(key(rates) / sequence);
                           detail::draw_step_rates(rng, layout_, prior_, sums_, sequence, state_);
                         });
  }

  void draw_weights() {
    if (prior_.fixed_lambda) return;
    Stream rng(key(weights));
    std::vector<double> exposed = sums_.by_factor;
    for (double& sum : exposed) sum *= kept_;
    if (prior_.transitions) {
      return detail::draw_shared_lambda(rng, prior_.lambda_prior.value_or(prior_.hyper),
                                        factor_totals(), exposed, state_.lambda);
    }
    const bool is_gamma_process = !prior_.lambda_prior;
    if (is_gamma_process) detail::draw_gamma0(rng, prior_, factor_totals(), exposed, state_);
    detail::draw_lambda(rng, lambda_prior(), factor_totals(), exposed, state_.lambda);
    if (is_gamma_process) detail::draw_c(rng, prior_, state_.lambda, state_);
  }

  void draw_eta() {
    detail::draw_eta(key(eta), layout_, prior_, Likelihood::is_binary, factor_totals(),
                     options_.exchange, threads_, state_);
  }

  [[nodiscard]] GammaPrior lambda_prior() const {
    return prior_.lambda_prior.value_or(detail::process_prior(prior_, state_));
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

  // Waking a thread costs about as much as this many vector operations.
  [[nodiscard]] std::size_t worthwhile_threads() const {
    constexpr std::size_t work_per_thread = 20'000;
    const std::size_t work = 16 * layout_.data().steps.size() +
                             prior_.n_factors * (layout_.n_own_features() + 8 * layout_.n_steps());
    return std::clamp<std::size_t>(work / work_per_thread, 1,
                                   detail::usable_threads(options_.threads));
  }

  detail::Layout layout_;
  Prior prior_;
  Options options_;
  detail::SearchPlan search_;
  mutable State state_;  // Its tokens are written on demand
  detail::ThetaSums sums_;
  detail::StepWeights<Real> weights_;
  std::variant<Drawn, Collapsed> route_;
  detail::StepCounts counts_;
  detail::LogOdds log_odds_;
  std::vector<Table<double>> chain_rates_;  // Scratch for each thread
  detail::Transitions transitions_;
  double kept_ = 1;  // The share of the latent counts that this sweep keeps
  std::size_t threads_ = 1;
  double log_likelihood_ = std::numeric_limits<double>::quiet_NaN();
  Timings timings_;
};

}  // namespace gpdpfa::inline GPDPFA_WIDTH
