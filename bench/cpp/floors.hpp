// What one core of this machine can do at best, to set the sweep's stages against.
#pragma once

#include <algorithm>
#include <array>
#include <cstdio>

#include "gpdpfa/sampler.hpp"

namespace bench {

namespace detail = gpdpfa::detail;

// Nanoseconds for one unit of work.
struct Floors {
  double multiply_add;  // Of one float
  double byte;          // Read from main memory
  double uniform;       // One float; a double costs two
  double gamma;         // One double, of any shape
};

template <class Work>
double best_nanoseconds(double units, Work work) {
  double best = 1e9;
  for (int repeat = 0; repeat < 5; ++repeat) {
    detail::Stopwatch watch;
    [[maybe_unused]] const volatile double sink = work();
    best = std::min(best, watch.lap());
  }
  return best * 1e9 / units;
}

inline Floors measure_floors() {
  namespace simd = detail::simd;
  using Floats = simd::Vec<float>;
  constexpr std::size_t width = simd::lanes<float>;
  constexpr std::size_t rounds = 1 << 20;
  constexpr std::size_t accumulators = 10;
  gpdpfa::Stream rng(gpdpfa::Key{1});
  const simd::Array<float> large(std::size_t{1} << 26, 1);
  const auto add_up = [](std::size_t terms, auto term) {
    decltype(term(0)) sum{};
    for (std::size_t i = 0; i < terms; ++i) sum += term(i);
    return simd::sum(sum);
  };
  const auto multiply_adds = [&] {
    std::array<Floats, accumulators> sums{};
    for (Floats& sum : sums) sum = rng.uniforms<float>();
    const Floats factor = rng.uniforms<float>();
    for (std::size_t i = 0; i < rounds; ++i) {
#pragma GCC unroll 10
      for (Floats& sum : sums) sum = sum * factor + factor;
    }
    return add_up(accumulators, [&](std::size_t i) { return sums[i]; });
  };
  const auto reads = [&] {
    return add_up(large.size() / width,
                  [&](std::size_t i) { return simd::load(&large[i * width]); });
  };
  const auto uniforms = [&] {
    return add_up(rounds, [&](std::size_t) { return rng.uniforms<float>(); });
  };
  detail::Ingredients<double> source(rng);
  const auto gammas = [&] {
    return add_up(rounds, [&](std::size_t) { return detail::gamma(source, simd::broadcast(0.5)); });
  };
  return {best_nanoseconds(rounds * accumulators * width, multiply_adds),
          best_nanoseconds(static_cast<double>(large.size() * sizeof(float)), reads),
          best_nanoseconds(rounds * width, uniforms),
          best_nanoseconds(rounds * simd::lanes<double>, gammas)};
}

// The least work that each stage of a sweep from `state` could do, in seconds on one thread.
inline gpdpfa::Timings stage_floors(const Floors& floors, const gpdpfa::Data& data,
                                    const gpdpfa::State& state, double tokens, bool is_collapsed) {
  const auto& theta = state.theta;
  double live = 0;
  double positive_thetas = 0;
  for (std::size_t k = 0; k < theta.columns(); ++k) {
    double positive = 0;
    for (std::size_t t = 0; t < theta.rows(); ++t) positive += theta[t][k] > 0 ? 1 : 0;
    live += positive > 0 ? 1 : 0;
    positive_thetas += positive;
  }
  const auto cells = static_cast<double>(data.steps.size());
  const auto steps = static_cast<double>(data.n_steps);
  const auto factors = static_cast<double>(theta.columns());
  double variates = 0;  // A large count is split by binomials, one for each factor.
  for (const std::int64_t count : data.counts) {
    variates += std::min(static_cast<double>(count), live);
  }
  constexpr double cell_bytes = sizeof(std::int32_t) + sizeof(std::int64_t);
  gpdpfa::Timings least{
      .weights = 1e-9 * steps * factors * sizeof(double) * floors.byte,
      .loadings = 1e-9 * static_cast<double>(data.n_features) * live * floors.uniform,
      .allocation = 1e-9 * (cells * (live * floors.multiply_add + cell_bytes * floors.byte) +
                            std::min(tokens, variates) * floors.uniform),
      .chains = 1e-9 * positive_thetas * floors.gamma,
      .hyperparameters = 1e-9 * (steps + factors) * floors.gamma};
  if (!is_collapsed) return least;
  double weighed = 0;  // Each token weighs the factors that its feature has.
  for (const gpdpfa::BlockCounts& block : state.feature_counts) {
    detail::for_each_count(block, [&](std::size_t v, gpdpfa::Factor, std::int64_t count) {
      weighed += static_cast<double>(count * block.sizes[v]);
    });
  }
  const double token_bytes = 2 * sizeof(gpdpfa::Token);  // The old one, and the new
  least.loadings = 1e-9 * steps * live * sizeof(float) * floors.byte;
  least.allocation =
      1e-9 * (weighed * floors.multiply_add + cells * sizeof(std::int32_t) * floors.byte +
              tokens * (floors.uniform + token_bytes * floors.byte));
  return least;
}

}  // namespace bench
