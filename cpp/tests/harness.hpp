// Named tests and their checks.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <source_location>
#include <stdexcept>
#include <string>
#include <vector>

#include "gpdpfa/detail/namespace.hpp"

namespace tests {

namespace detail = gpdpfa::detail;

struct Test {
  std::string name;
  std::function<void()> run;
};

using Suite = std::vector<Test>;

inline void check(bool condition, const std::string& what,
                  std::source_location at = std::source_location::current()) {
  if (condition) return;
  throw std::runtime_error(at.file_name() + (":" + std::to_string(at.line())) + ": " + what);
}

// GPDPFA_SEED_SHIFT moves every seed, so that a test that passes by luck can be found out.
inline std::uint64_t seed(std::uint64_t own) {
  static const char* const shift = std::getenv("GPDPFA_SEED_SHIFT");
  return own + (shift == nullptr ? 0 : std::strtoull(shift, nullptr, 10) << 32);
}

// A right sampler passes one such check with probability 1 - 6e-7, and there are thousands.
inline constexpr double z_limit = 5;

// Sanitizer builds look for bad memory use, not for small biases, and run 20 times more slowly.
#ifdef __SANITIZE_ADDRESS__
inline constexpr int effort_divisor = 20;
#else
inline constexpr int effort_divisor = 1;
#endif

class Moments {
 public:
  void add(double x) {
    ++n_;
    sum_ += x;
    squares_ += x * x;
  }

  [[nodiscard]] double mean() const { return sum_ / n_; }
  [[nodiscard]] double variance_of_mean() const { return (squares_ / n_ - mean() * mean()) / n_; }
  // How many standard errors the mean lies from zero.
  [[nodiscard]] double z() const {
    return squares_ == 0 ? 0 : mean() / std::sqrt(variance_of_mean());
  }

 private:
  double n_ = 0;
  double sum_ = 0;
  double squares_ = 0;
};

}  // namespace tests
