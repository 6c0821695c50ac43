// How many threads a loop should take while other programs want the same cores.
//
// OpenMP's threads wait for each other by spinning. Where one of them has lost its core, the others
// spin until it is back, and the team is several times slower than one thread. No result depends on
// the number of threads, so a team that is hardly faster than one is halved for a while.
#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

// All times are in seconds.
class TeamSize {
 public:
  [[nodiscard]] std::size_t at(double now, std::size_t wanted) const {
    return now < limited_until_ ? std::min(wanted, limit_) : wanted;
  }

  // A loop ran from `start` to `end`, and its threads spent `work` in all on its items.
  void note(std::size_t team, double start, double end, double work) {
    elapsed_ += end - start;
    work_ += work;
    if (elapsed_ < window) return;
    if (work_ < least_speedup * elapsed_) {
      limit_ = team / 2;
      limited_until_ = end + pause_;
      pause_ = std::min(4 * pause_, longest_pause);
    } else if (end >= limited_until_) {
      pause_ = std::max(pause_ / 2, window);
    }
    elapsed_ = work_ = 0;
  }

 private:
  static constexpr double window = 0.015;  // Several of the scheduler's time slices
  static constexpr double longest_pause = 1;
  static constexpr double least_speedup = 1.2;

  std::size_t limit_ = std::numeric_limits<std::size_t>::max();
  double limited_until_ = 0;
  double pause_ = window;  // It starts short, so that a passing disturbance costs little.
  double elapsed_ = 0;
  double work_ = 0;
};

}  // namespace gpdpfa::detail
