// Metropolis steps on positive variables, and the gamma densities that they weigh.
#pragma once

#include <cmath>
#include <span>

#include "gpdpfa/detail/random/gamma.hpp"
#include "gpdpfa/prior.hpp"

namespace gpdpfa::detail {

struct Multiple {
  simd::Doubles logarithm;
  simd::Doubles value;
};

// Its logarithm is Laplace, with this scale.
inline Multiple propose_multiple(Stream& rng, simd::Doubles scale) {
  const auto size = scale * -simd::log(rng.uniforms());
  const auto grows = rng.uniforms() < 0.5;
  return {grows ? size : -size, grows ? 1 / simd::exp(-size) : simd::exp(-size)};
}

// The multiple where it is accepted, and otherwise 1.
inline simd::Doubles accept(Stream& rng, simd::Doubles log_ratio, simd::Doubles multiple) {
  return simd::log(rng.uniforms()) < log_ratio ? multiple : simd::broadcast(1.0);
}

// `log_density` is that of ln(x), as a function of x. Strides range from 1 down to `narrowest`,
// since the posterior's width is not known.
inline double walk(Stream& rng, double x, double narrowest, int steps, auto log_density) {
  double now = log_density(x);
  for (int step = 0; step < steps; ++step) {
    const double stride = std::pow(narrowest, rng.uniform());
    const double proposed = x * propose_multiple(rng, simd::broadcast(stride)).value[0];
    const double then = log_density(proposed);
    if (std::log(rng.uniform()) < then - now) {
      x = proposed;
      now = then;
    }
  }
  return x;
}

// The shape a of a family of gammas, whose coefficient of variation 1 / sqrt(a) has the prior
// `spread`. Past these bounds the family is all zeros, or all alike.
inline double draw_shape(Stream& rng, GammaPrior spread, double shape, auto log_likelihood) {
  return walk(rng, shape, 0.1, 1, [&](double a) {
    if (a < 1e-2 || a > 1e8) return -std::numeric_limits<double>::infinity();
    return log_likelihood(a) - spread.shape * std::log(a) / 2 - spread.rate / std::sqrt(a);
  });
}

// The sum of ln E[x^shape exp(-rate x)] over pairs, for x ~ prior. They fill whole vectors.
inline double log_gamma_evidence(GammaPrior prior, std::span<const double> shapes,
                                 std::span<const double> rates) {
  const auto base = simd::lgamma(simd::broadcast(prior.shape));
  simd::Doubles sum{};
  for (std::size_t i = 0; i < shapes.size(); i += simd::lanes<double>) {
    const auto shape = simd::load(&shapes[i]);
    const auto rate = simd::load(&rates[i]);
    sum -= (prior.shape + shape) * simd::log1p(rate * (1 / prior.rate));
    if (!simd::any(shape > 0)) continue;
    sum += simd::lgamma(prior.shape + shape) - base - shape * std::log(prior.rate);
  }
  return simd::sum(sum);
}

// Of ln(x), for x ~ Gam(shape, 1). A zero x has underflowed, and gets the chance of that.
inline simd::Doubles log_gamma_density(simd::Doubles shape, simd::Doubles x) {
  const auto density = shape * simd::log(x) - x - simd::lgamma(x > 0 ? shape : shape + 1);
  return shape > 0 ? density : simd::Doubles{};
}

}  // namespace gpdpfa::detail
