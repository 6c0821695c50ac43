// The model's fixed settings. Gamma distributions are written with a shape and a rate.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <optional>

#include "gpdpfa/support/check.hpp"

namespace gpdpfa {

using Factor = std::uint16_t;

enum class Dynamics : std::uint8_t { per_step, shared, independent, pooled };

struct GammaPrior {
  double shape = 1;
  double rate = 1;
};

struct Prior {
  std::size_t n_factors = 100;
  Dynamics dynamics = Dynamics::per_step;
  double innovation = 0;
  double eta = 0.1;
  double theta_start = 0.01;
  GammaPrior hyper{};                        // e0 and f0, for gamma0, c and each c_t
  std::optional<GammaPrior> start_rate{};    // For c_t of step 0, in place of `hyper`
  std::optional<GammaPrior> lambda_prior{};  // In place of the gamma process
  std::optional<double> fixed_lambda{};
  bool transitions = false;
  GammaPrior spread{1, 2};      // For how much a covariate's effects, or pooled rates, vary
  bool learn_eta = false;       // `eta` is then the mean of an exponential prior
  bool eta_per_factor = false;  // With `learn_eta`: each factor learns its own
};

inline void validate(const Prior& prior) {
  require(prior.n_factors >= 1 && prior.n_factors <= std::numeric_limits<Factor>::max(),
          "n_factors must be between 1 and 65535");
  require(finite_non_negative(prior.innovation), "innovation must be finite and not negative");
  require(prior.innovation == 0 || prior.dynamics != Dynamics::independent,
          "static dynamics take no innovation");
  require(!prior.transitions || prior.dynamics != Dynamics::independent,
          "static dynamics take no transitions");
  require(finite_positive(prior.eta), "eta must be finite and positive");
  require(prior.learn_eta || !prior.eta_per_factor, "eta_per_factor needs learn_eta");
  require(finite_positive(prior.theta_start), "theta_start must be finite and positive");
  require(finite_positive(prior.fixed_lambda.value_or(1)), "lambda must be finite and positive");
  for (const GammaPrior gamma : {prior.hyper, prior.start_rate.value_or(prior.hyper),
                                 prior.lambda_prior.value_or(prior.hyper), prior.spread}) {
    require(finite_positive(gamma.shape) && finite_positive(gamma.rate),
            "a gamma prior needs a finite, positive shape and rate");
  }
}

}  // namespace gpdpfa
