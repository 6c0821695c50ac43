// Wall-clock time between calls.
#pragma once

#include <chrono>
#include <utility>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

class Stopwatch {
 public:
  // Seconds since the last lap.
  double lap() {
    const auto previous = std::exchange(last_, std::chrono::steady_clock::now());
    return std::chrono::duration<double>(last_ - previous).count();
  }

 private:
  std::chrono::steady_clock::time_point last_ = std::chrono::steady_clock::now();
};

}  // namespace gpdpfa::detail
