// Logarithms of factorials, in forms that do not cancel for huge arguments.
#pragma once

#include <array>
#include <cmath>
#include <numbers>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

// ln(k!) less Stirling's approximation at k + 1; the series is good to 1e-14 from k = 16.
inline double stirling_error(double k) {
  static const auto small = [] {
    std::array<double, 16> table{};
    double log_factorial = 0;
    for (std::size_t i = 0; i < table.size(); ++i) {
      const double n = static_cast<double>(i) + 1;
      table[i] = log_factorial - ((n - 0.5) * std::log(n) - n + std::log(2 * std::numbers::pi) / 2);
      log_factorial += std::log(n);
    }
    return table;
  }();
  if (k < static_cast<double>(small.size())) return small[static_cast<std::size_t>(k)];
  const double x = 1 / (k + 1);
  const double x2 = x * x;
  return x * (1.0 / 12 - x2 * (1.0 / 360 - x2 * (1.0 / 1260 - x2 / 1680)));
}

inline double log_poisson_probability(double k, double rate) {
  const double n = k + 1;
  // Near the mode the first two terms nearly cancel, so the ratio goes through log1p.
  const double log_ratio = rate > n / 2 ? std::log1p((rate - n) / n) : std::log(rate / n);
  return k * log_ratio + (n - rate) - std::log(2 * std::numbers::pi * n) / 2 - stirling_error(k);
}

inline double log_factorial(double k) { return k < 2 ? 0 : -1 - log_poisson_probability(k, 1); }

}  // namespace gpdpfa::detail
