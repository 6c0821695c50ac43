// The tests' own variates, from <random>.
#pragma once

#include <random>

#include "gpdpfa/detail/random/stream.hpp"
#include "gpdpfa/prior.hpp"
#include "harness.hpp"

namespace tests {

// SplitMix64 (Steele, Lea and Flood 2014). The Mersenne twister would take a tenth of the tests'
// time.
class Engine {
 public:
  using result_type = std::uint64_t;

  explicit Engine(std::uint64_t seed) : counter_(detail::scramble(seed)) {}
  static constexpr result_type min() { return 0; }
  static constexpr result_type max() { return ~result_type{0}; }
  result_type operator()() { return detail::scramble(counter_ += detail::golden_ratio_bits); }

 private:
  std::uint64_t counter_;
};

class PlainVariates {
 public:
  explicit PlainVariates(std::uint64_t seed) : engine_(seed) {}

  Engine& engine() { return engine_; }

  double gamma(gpdpfa::GammaPrior p) {
    return p.shape > 0 ? gammas_(engine_, std::gamma_distribution<>::param_type(p.shape)) / p.rate
                       : 0;
  }

  std::int64_t poisson(double rate) {
    return rate > 0 ? std::poisson_distribution<std::int64_t>(rate)(engine_) : 0;
  }

  // Among `n` bursts of logarithmic size, how many have the size 1, 2 and so on.
  std::vector<std::int64_t> draw_burst_sizes(std::int64_t n, double q) {
    const double p = -std::expm1(-q);
    std::vector<std::int64_t> by_size;
    double power = 1;
    for (double tail = q; n > 0; n -= by_size.back()) {
      power *= p;
      const double term = power / static_cast<double>(by_size.size() + 1);
      by_size.push_back(binomial(n, term < tail ? term / tail : 1));
      tail -= term;
    }
    return by_size;
  }

  std::int64_t binomial(std::int64_t n, double chance) {
    if (n > 20) return std::binomial_distribution<std::int64_t>(n, chance)(engine_);
    std::int64_t hits = 0;
    for (std::bernoulli_distribution hit(chance); n > 0; --n) hits += hit(engine_) ? 1 : 0;
    return hits;
  }

 private:
  Engine engine_;
  std::gamma_distribution<> gammas_;  // It keeps a spare normal variate.
};

}  // namespace tests
