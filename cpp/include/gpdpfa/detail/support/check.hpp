// Argument checks.
#pragma once

#include <limits>
#include <stdexcept>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline bool finite_non_negative(double x) {
  return x >= 0 && x <= std::numeric_limits<double>::max();
}

inline bool finite_positive(double x) { return x > 0 && finite_non_negative(x); }

}  // namespace gpdpfa::detail
