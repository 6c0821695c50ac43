// The variates that only the collapsed route and a learned eta use.
#pragma once

#include "gpdpfa/detail/random/lane_uniforms.hpp"
#include "gpdpfa/detail/updates/eta.hpp"
#include "gpdpfa/variates.hpp"
#include "harness.hpp"

namespace tests {

inline constexpr int n_variates = 200'000 / effort_divisor;

inline void check_means(std::span<const Moments> errors, const std::string& what) {
  for (const Moments& error : errors) check(std::abs(error.z()) < z_limit, what);
}

// With a whole shape, the chance of passing x is that of fewer Poisson(x) events than the shape.
inline void gammas_above_a_bound_have_the_right_tail() {
  const auto tail = [](int shape, double x) {
    double sum = 0;
    for (int k = 0; k < shape; ++k) sum += std::exp(k * std::log(x) - x - std::lgamma(k + 1));
    return sum;
  };
  gpdpfa::Stream rng(gpdpfa::Key{seed(1)});
  detail::Ingredients<double> source(rng);
  for (const auto& [shape, least] : {std::pair{1, 0.5}, {1, 30}, {9, 11.9}, {9, 12.1}, {50, 200}}) {
    std::array<Moments, 2> errors;
    for (int i = 0; i < n_variates / 10; ++i) {
      const double u = tail(shape, detail::gamma_above(source, shape, least)) / tail(shape, least);
      check(u <= 1, "a variate below the bound");
      errors[0].add(u - 1.0 / 2);
      errors[1].add(u * u - 1.0 / 3);
    }
    check_means(errors, "the tail above " + std::to_string(least));
  }
}

inline void cluster_sizes_are_logarithmic() {
  gpdpfa::Stream rng(gpdpfa::Key{seed(2)});
  for (const float q : {0.01F, 0.7F, 4.0F}) {
    const double p = -std::expm1(-q);
    std::array<Moments, 3> errors;
    for (int i = 0; i < n_variates / 4; ++i) {
      const auto u = rng.uniforms<float>();
      const auto sizes = detail::logarithmic(detail::simd::broadcast(q), u, rng.uniforms<float>());
      for (const float size : detail::simd::to_array(sizes)) {
        errors[0].add((size == 1 ? 1 : 0) - p / q);
        errors[1].add((size == 2 ? 1 : 0) - p * p / 2 / q);
        errors[2].add(size - std::expm1(q) / q);
      }
    }
    check_means(errors, "sizes at q = " + std::to_string(q));
  }
}

inline void table_counts_have_the_right_mean_and_variance() {
  gpdpfa::Stream rng(gpdpfa::Key{seed(3)});
  for (const auto& [n, eta] : {std::pair{2, 0.3}, {15, 0.01}, {15, 5}, {16, 5}, {100, 0.1}}) {
    const gpdpfa::BlockCounts block{{1, 1, 1, 1}, {0, 0, 0, 0}, {n, 1, 3, n}};
    double mean = 0;
    double variance = 0;
    for (const std::int64_t count : block.counts) {
      for (int i = 0; i < count; ++i) {
        mean += eta / (eta + i);
        variance += eta * i / ((eta + i) * (eta + i));
      }
    }
    std::array<Moments, 2> errors;
    for (int i = 0; i < n_variates; ++i) {
      std::array<std::int64_t, detail::tally_size> tally{};
      detail::add_to_tallies(rng, block, std::array{eta}, tally.data());
      const std::int64_t tables = detail::draw_tables(rng, tally.data(), eta);
      const double error = static_cast<double>(tables) - mean;
      errors[0].add(error);
      errors[1].add(error * error - variance);
    }
    check_means(errors, "tables of " + std::to_string(n));
  }
}

// Neighbouring items, uses and keys are what a sweep asks for.
inline void lane_uniforms_are_uniform_and_unrelated() {
  const auto items = detail::simd::lane_numbers<std::int32_t>();
  const gpdpfa::Key key{seed(4)};
  std::array<Moments, 6> errors;
  for (int i = 0; i < n_variates; ++i) {
    const detail::LaneUniforms<float> uniforms(items + i % 1000);
    const detail::LaneUniforms<float> shifted(items + i % 1000 + 1);
    const gpdpfa::Key row = key / static_cast<std::uint64_t>(i / 1000);
    const double u = uniforms(row, 1)[1];
    check(u == shifted(row, 1)[0], "an item's number depends on its lane");
    errors[0].add(u - 1.0 / 2);
    errors[1].add(u * u - 1.0 / 3);
    errors[2].add((u < 0.01 ? 1 : 0) - 0.01);
    errors[3].add((u - 0.5) * (uniforms(row, 1)[0] - 0.5));
    errors[4].add((u - 0.5) * (uniforms(row, 2)[1] - 0.5));
    errors[5].add((u - 0.5) * (uniforms(row / 0, 1)[1] - 0.5));
  }
  check_means(errors, "a moment");
}

inline Suite variates_suite() {
  return {{"math/gamma_above", gammas_above_a_bound_have_the_right_tail},
          {"math/logarithmic", cluster_sizes_are_logarithmic},
          {"math/eta_tables", table_counts_have_the_right_mean_and_variance},
          {"math/lane_uniforms", lane_uniforms_are_uniform_and_unrelated}};
}

}  // namespace tests
