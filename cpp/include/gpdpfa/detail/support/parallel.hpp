// Loops over work items, on OpenMP threads where the build has them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <exception>
#include <fstream>
#include <sstream>
#include <string>

#ifdef _OPENMP
#include <omp.h>
#include <unistd.h>
#endif
#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "gpdpfa/detail/support/team_size.hpp"

namespace gpdpfa::detail {

// Faded factors are full of subnormal numbers, which x86 handles a hundred times more slowly.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;
#ifdef __SSE2__
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | flush_inputs_and_results); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned flush_inputs_and_results = 0x8040;
  unsigned saved_;
#else
  FlushSubnormals() = default;
#endif
};

#ifdef _OPENMP
// Whether this process is a copy that fork() made: Linux's PF_FORKNOEXEC, in its ninth field.
inline bool is_forked() {
  std::string line;
  std::getline(std::ifstream("/proc/self/stat"), line);
  std::istringstream fields(line.substr(line.rfind(')') + 1));  // The name may hold anything.
  for (int field = 3; field < 9; ++field) fields >> line;
  unsigned flags = 0;
  fields >> flags;
  return (flags & 0x40) != 0;
}

// Each thread that starts loops has a team of its own.
inline TeamSize& team_size() {
  thread_local TeamSize size;
  return size;
}
#endif

// Zero asks for OpenMP's default.
inline std::size_t usable_threads([[maybe_unused]] std::size_t requested) {
#ifdef _OPENMP
  if (requested == 1) return 1;  // The questions below go to the system, and outlast a small sweep.
  // A forked child inherits OpenMP's thread pool without its threads, and would wait for ever.
  // Any library in its parent may have started that pool.
  static const auto safe_process = is_forked() ? -1 : getpid();
  if (getpid() != safe_process) return 1;
  const auto wanted = requested > 0 ? requested : static_cast<std::size_t>(omp_get_max_threads());
  return std::min(wanted, 4 * static_cast<std::size_t>(omp_get_num_procs()));
#else
  return 1;
#endif
}

// For a sweep of about this many vector operations.
inline std::size_t worthwhile_threads(std::size_t work, std::size_t requested) {
  constexpr std::size_t cost_of_waking = 20'000;
  return std::clamp<std::size_t>(work / cost_of_waking, 1, usable_threads(requested));
}

// Calls body(item, thread) for each item. An exception surfaces after the loop.
template <class Body>
void parallel_for(std::size_t items, [[maybe_unused]] std::size_t threads, Body body) {
#ifdef _OPENMP
  const std::size_t team = threads > 1 && items > 1 ? team_size().at(omp_get_wtime(), threads) : 1;
  if (team > 1) {
    std::exception_ptr failure;
    const double start = omp_get_wtime();
    double work = 0;
#pragma omp parallel num_threads(static_cast<int>(team)) reduction(+ : work)
    {
      [[maybe_unused]] const FlushSubnormals flush;
      work -= omp_get_wtime();
#pragma omp for schedule(dynamic) nowait
      for (std::size_t item = 0; item < items; ++item) {
        try {
          body(item, static_cast<std::size_t>(omp_get_thread_num()));
        } catch (...) {
#pragma omp critical(gpdpfa_failure)
          failure = std::current_exception();
        }
      }
      work += omp_get_wtime();
    }
    team_size().note(team, start, omp_get_wtime(), work);
    if (failure) std::rethrow_exception(failure);
    return;
  }
#endif
  [[maybe_unused]] const FlushSubnormals flush;
  for (std::size_t item = 0; item < items; ++item) body(item, std::size_t{0});
}

// Cuts 0..size into runs that depend on the size alone, so sums by run are reproducible.
class Runs {
 public:
  Runs(std::size_t size, std::size_t count) : size_(size), count_(count) {}

  // Runs of steps, each long enough to be worth a thread's attention.
  static Runs of_steps(std::size_t steps) {
    return {steps, std::clamp<std::size_t>(steps / 32, 1, 64)};
  }

  [[nodiscard]] std::size_t count() const { return count_; }
  [[nodiscard]] std::size_t begin(std::size_t run) const { return run * size_ / count_; }
  [[nodiscard]] std::size_t end(std::size_t run) const { return begin(run + 1); }
  [[nodiscard]] std::size_t length(std::size_t run) const { return end(run) - begin(run); }

 private:
  std::size_t size_;
  std::size_t count_;
};

}  // namespace gpdpfa::detail
