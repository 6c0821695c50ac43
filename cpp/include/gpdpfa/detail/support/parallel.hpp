// Loops over work items, on OpenMP threads where the build has them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <exception>

#ifdef _OPENMP
#include <omp.h>
#include <unistd.h>
#endif
#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "gpdpfa/detail/namespace.hpp"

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

// Zero asks for OpenMP's default.
inline std::size_t usable_threads([[maybe_unused]] std::size_t requested) {
#ifdef _OPENMP
  if (requested == 1) return 1;  // The questions below go to the system, and outlast a small sweep.
  // A forked child inherits OpenMP's thread pool without its threads, and would wait for ever.
  static const auto first_process = getpid();
  if (getpid() != first_process) return 1;
  const auto wanted = requested > 0 ? requested : static_cast<std::size_t>(omp_get_max_threads());
  return std::min(wanted, 4 * static_cast<std::size_t>(omp_get_num_procs()));
#else
  return 1;
#endif
}

// Calls body(item, thread) for each item. An exception surfaces after the loop.
template <class Body>
void parallel_for(std::size_t items, [[maybe_unused]] std::size_t threads, Body body) {
#ifdef _OPENMP
  if (threads > 1 && items > 1) {
    std::exception_ptr failure;
#pragma omp parallel num_threads(static_cast<int>(threads))
    {
      [[maybe_unused]] const FlushSubnormals flush;
#pragma omp for schedule(dynamic) nowait
      for (std::size_t item = 0; item < items; ++item) {
        try {
          body(item, static_cast<std::size_t>(omp_get_thread_num()));
        } catch (...) {
#pragma omp critical(gpdpfa_failure)
          failure = std::current_exception();
        }
      }
    }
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
