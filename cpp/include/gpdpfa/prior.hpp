// The model's fixed settings. Gamma distributions are written with a shape and a rate.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

namespace gpdpfa {

using Factor = std::uint16_t;

enum class Dynamics : std::uint8_t { per_step, shared, independent, pooled };

struct GammaPrior {
  double shape = 1;
  double rate = 1;
};

struct BetaPrior {
  double a = 1;
  double b = 1;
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
  GammaPrior spread{1, 2};         // For how much a covariate's effects, or pooled rates, vary
  bool learn_eta = false;          // `eta` is then the mean of an exponential prior
  bool eta_per_factor = false;     // With `learn_eta`: each factor learns its own
  BetaPrior row_size{0.01, 0.01};  // For each row's p, where a step has many rows
};

}  // namespace gpdpfa
