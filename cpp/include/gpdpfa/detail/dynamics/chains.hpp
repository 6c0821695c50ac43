// All of a sweep that follows allocation: whatever is drawn from the counts by step and factor.
#pragma once

#include <span>
#include <vector>

#include "gpdpfa/detail/dynamics/effects.hpp"
#include "gpdpfa/detail/dynamics/gamma_chain.hpp"
#include "gpdpfa/detail/dynamics/single_chain.hpp"
#include "gpdpfa/detail/dynamics/slopes.hpp"
#include "gpdpfa/detail/dynamics/transitions.hpp"
#include "gpdpfa/detail/model/stage.hpp"
#include "gpdpfa/detail/updates/hyperparameters.hpp"
#include "gpdpfa/detail/updates/rescaling.hpp"

namespace gpdpfa::detail {

// What the chains keep between sweeps, besides the state.
struct ChainMemory {
  ThetaSums sums;
  std::vector<Table<double>> rates;  // Scratch for each thread
  Transitions transitions;
};

inline GammaPrior lambda_prior_of(const Prior& prior, const State& state) {
  return prior.lambda_prior.value_or(process_prior(prior, state));
}

// For one sweep, whose key it takes.
class Chains {
 public:
  Chains(const ChainRequest& request, Key key, std::size_t threads, ChainMemory& memory,
         State& state)
      : request_(request),
        layout_(request.layout),
        prior_(request.prior),
        key_(key),
        threads_(threads),
        memory_(memory),
        state_(state) {}

  void draw_effects() {
    const auto lambda_prior = lambda_prior_of(prior_, state_);
    detail::draw_effects(key_ / stage::effects, layout_, prior_, request_.counts, request_.kept,
                         prior_.fixed_lambda ? std::nullopt : std::optional(lambda_prior), threads_,
                         state_);
    draw_slopes(key_ / stage::slopes, layout_, prior_, request_.counts, request_.kept, threads_,
                state_);
  }

  void rescale() {
    if (prior_.fixed_lambda || prior_.dynamics == Dynamics::independent) return;
    if (prior_.transitions) {
      Stream rng(key_ / stage::rescaling);
      return Transitions::rescale(rng, layout_, prior_, state_);
    }
    parallel_for(state_.lambda.stride() / simd::lanes<double>, threads_,
                 [&](std::size_t group, std::size_t) {
                   Stream rng(key_ / stage::rescaling / group);
                   Rescaling(layout_, prior_, state_, group * simd::lanes<double>, request_.kept)
                       .attempt(rng, request_.counts, lambda_prior_of(prior_, state_));
                 });
  }

  // It clears the counts.
  void draw_theta() {
    prior_.transitions ? memory_.transitions.draw(request_, key_ / stage::chains, threads_, state_)
                       : draw_each_chain();
    sum_theta(layout_, state_, threads_, memory_.sums);
  }

  void draw_rates() {
    if (prior_.dynamics == Dynamics::pooled && !request_.frozen) {
      Stream rng(key_ / stage::pool);
      draw_pool(rng, layout_, prior_, memory_.sums, state_);
    }
    parallel_for(layout_.sequences().size(), threads_, [&](std::size_t sequence, std::size_t) {
      Stream rng(key_ / stage::rates / sequence);
      draw_step_rates(rng, layout_, prior_, memory_.sums, sequence, state_);
    });
  }

  // `totals` are the counts by factor.
  void draw_weights(std::span<const std::int64_t> totals) {
    if (prior_.fixed_lambda) return;
    Stream rng(key_ / stage::weights);
    std::vector<double> exposed = memory_.sums.by_factor;
    for (double& sum : exposed) sum *= request_.kept;
    if (prior_.transitions) {
      return draw_shared_lambda(rng, prior_.lambda_prior.value_or(prior_.hyper), totals, exposed,
                                state_.lambda);
    }
    const bool is_gamma_process = !prior_.lambda_prior;
    if (is_gamma_process) draw_gamma0(rng, prior_, totals, exposed, state_);
    draw_lambda(rng, lambda_prior_of(prior_, state_), totals, exposed, state_.lambda);
    if (is_gamma_process) draw_c(rng, prior_, state_.lambda, state_);
  }

 private:
  void draw_each_chain() {
    const std::size_t slabs = (prior_.n_factors - 1) / factors_per_slab(layout_) + 1;
    memory_.rates.resize(threads_);
    parallel_for(
        layout_.sequences().size() * slabs, threads_, [&](std::size_t item, std::size_t thread) {
          Stream rng(key_ / stage::chains / item);
          if (is_single_chain(prior_))
            return draw_single_chain(rng, request_, item, memory_.rates[thread], state_);
          GammaChain(request_, state_, item / slabs, item % slabs).draw(rng, memory_.rates[thread]);
        });
  }

  ChainRequest request_;
  const Layout& layout_;
  const Prior& prior_;
  Key key_;
  std::size_t threads_;
  ChainMemory& memory_;
  State& state_;
};

}  // namespace gpdpfa::detail
