// The Gibbs sampler of gamma process dynamic Poisson factor analysis (Acharya, Ghosh and Zhou
// 2015). It makes one transition; burn-in, thinning and output are the caller's.
#pragma once

#include <limits>
#include <numeric>
#include <utility>
#include <vector>

#include "gpdpfa/feature_pass.hpp"
#include "gpdpfa/gamma_chain.hpp"
#include "gpdpfa/hyperparameters.hpp"
#include "gpdpfa/rescaling.hpp"

namespace gpdpfa {

// `Real` is the type of the loadings and of allocation; theta is always double.
template <class Likelihood = Poisson, class Real = float>
class Sampler {
 public:
  Sampler(Data data, const Prior& prior, Options options = {})
      : layout_(std::move(data), Likelihood::largest_count),
        prior_(prior),
        options_(std::move(options)) {
    validate(prior_);
    // Allocation addresses steps x factors with 32 bits, and pads a row by up to 15.
    require(layout_.n_steps() * (prior_.n_factors + 15) <= std::size_t{1} << 32,
            "steps x (n_factors + 15) must be at most 2^32: lower n_factors, or use coarser steps");
    set_state(initial_state(layout_, prior_, options_.initial_level.value_or(data_level())));
  }

  // With `measure`, it also computes log_likelihood(), which changes no draw.
  void sweep(bool measure = false) {
    [[maybe_unused]] const FlushSubnormals flush;
    threads_ = worthwhile_threads();
    Stopwatch watch;

    weights_.update(layout_, state_, sums_, threads_);
    timings_.weights += watch.lap();

    draw_loadings_and_allocate(measure, watch);  // Eqs. 2, 9 and 1

    if (is_time_to_rescale()) rescale();  // Not in the paper; it only speeds up mixing
    draw_theta();                         // Eqs. 4 and 5
    sum_theta(layout_, state_.theta, threads_, sums_);
    timings_.chains += watch.lap();

    draw_rates();                          // Eq. 6
    if (!options_.frozen) draw_weights();  // Eqs. 8, 3 and 7, in that order
    timings_.hyperparameters += watch.lap();
    ++state_.sweeps;
  }

  void set_state(State state) {
    validate(state, layout_, prior_);
    state_ = std::move(state);
    sum_theta(layout_, state_.theta, 1, sums_);
  }

  [[nodiscard]] const State& state() const { return state_; }
  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] const Timings& timings() const { return timings_; }
  // n[., ., k] of the last sweep, over all shards; padded with zeros.
  [[nodiscard]] const std::vector<std::int64_t>& factor_totals() const {
    return features_.factor_totals();
  }
  // Of the observed cells, at the rates that the last measured sweep allocated with.
  [[nodiscard]] double log_likelihood() const { return log_likelihood_; }

 private:
  enum Stage : std::uint8_t { block_shares, features, rescaling, chains, rates, weights };

  [[nodiscard]] Key key(Stage stage) const {
    return Key{options_.seed} / options_.chain / state_.sweeps / stage;
  }

  void draw_loadings_and_allocate(bool measure, Stopwatch& watch) {
    // With no counts yet the expected loadings are flat, so the first sweep deals at random.
    const bool expected = options_.frozen || state_.sweeps == 0;
    const typename FeaturePass<Likelihood, Real>::Request request{
        layout_,  prior_,   options_,
        weights_, threads_, expected ? Loadings::expected : Loadings::drawn,
        measure};
    features_.draw_block_shares(request, key(block_shares), state_);
    timings_.loadings += watch.lap();

    features_.draw_loadings_and_allocate(request, key(features), state_);
    if (measure) {
      log_likelihood_ =
          features_.log_odds() -
          std::inner_product(sums_.by_factor.begin(), sums_.by_factor.end(), state_.lambda[0], 0.0);
    }
    const double seconds = watch.lap();
    timings_.loadings += seconds * features_.loadings_time_share();
    timings_.allocation += seconds * (1 - features_.loadings_time_share());
  }

  // Not before the factors have drawn apart: while all are alike, smoothness would keep them so.
  [[nodiscard]] bool is_time_to_rescale() const {
    const bool can =
        !options_.frozen && !prior_.fixed_lambda && prior_.dynamics != Dynamics::independent;
    return can && state_.sweeps % 8 == 0 && (state_.sweeps >= 200 || prior_.n_factors == 1);
  }

  void rescale() {
    parallel_for(state_.theta.stride() / simd::lanes<double>, threads_,
                 [&](std::size_t group, std::size_t) {
                   Stream rng(key(rescaling) / group);
                   Rescaling(layout_, prior_, state_, group * simd::lanes<double>)
                       .attempt(rng, features_.step_counts(), lambda_prior());
                 });
  }

  void draw_theta() {
    const std::size_t groups = state_.theta.stride() / simd::lanes<double>;
    messages_.resize(threads_);
    parallel_for(
        layout_.sequences().size() * groups, threads_, [&](std::size_t item, std::size_t thread) {
          Stream rng(key(chains) / item);
          GammaChain(layout_, prior_, state_, item / groups, item % groups * simd::lanes<double>)
              .draw(rng, features_.step_counts(), options_.frozen, messages_[thread]);
        });
  }

  void draw_rates() {
    parallel_for(layout_.sequences().size(), threads_, [&](std::size_t sequence, std::size_t) {
      Stream rng(key(rates) / sequence);
      draw_step_rates(rng, layout_, prior_, sums_, sequence, state_);
    });
  }

  void draw_weights() {
    if (prior_.fixed_lambda) return;
    Stream rng(key(weights));
    const bool is_gamma_process = !prior_.lambda_prior;
    if (is_gamma_process) draw_gamma0(rng, prior_, factor_totals(), sums_, state_);
    draw_lambda(rng, lambda_prior(), factor_totals(), sums_, state_.lambda);
    if (is_gamma_process) draw_c(rng, prior_, state_);
  }

  [[nodiscard]] GammaPrior lambda_prior() const {
    return prior_.lambda_prior.value_or(
        GammaPrior{state_.gamma0 / static_cast<double>(prior_.n_factors), state_.c});
  }

  [[nodiscard]] double data_level() const {
    std::int64_t total = layout_.own_total();
    options_.exchange.add_counts({&total, 1});
    const auto& exposure = layout_.data().exposure;
    const double exposed = std::accumulate(exposure.begin(), exposure.end(), 0.0);
    return total > 0 ? static_cast<double>(total) / exposed : 1;
  }

  // Waking a thread costs about as much as this many vector operations.
  [[nodiscard]] std::size_t worthwhile_threads() const {
    constexpr std::size_t work_per_thread = 20'000;
    const std::size_t work = 16 * layout_.data().steps.size() +
                             prior_.n_factors * (layout_.n_own_features() + 8 * layout_.n_steps());
    return std::clamp<std::size_t>(work / work_per_thread, 1, usable_threads(options_.threads));
  }

  Layout layout_;
  Prior prior_;
  Options options_;
  State state_;
  ThetaSums sums_;
  StepWeights<Real> weights_;
  FeaturePass<Likelihood, Real> features_;
  std::vector<simd::Array<ChainMessage>> messages_;
  std::size_t threads_ = 1;
  double log_likelihood_ = std::numeric_limits<double>::quiet_NaN();
  Timings timings_;
};

}  // namespace gpdpfa
