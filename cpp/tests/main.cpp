// Runs the tests whose names start with the argument. They share one translation unit because
// compiling the sampler is most of the build.
#include <cstdio>

#include "test_allocation.hpp"
#include "test_eigen.hpp"
#include "test_geweke.hpp"
#include "test_math.hpp"
#include "test_posterior.hpp"
#include "test_rows.hpp"
#include "test_sampler.hpp"
#include "test_search.hpp"
#include "test_tokens.hpp"
#include "test_variates.hpp"

int main(int argc, char** argv) try {
  const std::string prefix = argc > 1 ? argv[1] : "";
  int passed = 0;
  int failed = 0;
  for (const auto& suite :
       {tests::math_suite(), tests::variates_suite(), tests::allocation_suite(),
        tests::tokens_suite(), tests::search_suite(), tests::sampler_suite(), tests::eigen_suite(),
        tests::posterior_suite(), tests::geweke_suite(), tests::rows_suite()}) {
    for (const auto& [name, run] : suite) {
      if (!(name + ".").starts_with(prefix)) continue;
      try {
        tests::detail::Stopwatch watch;
        run();
        std::printf("%s: %.1f s\n", name.c_str(), watch.lap());
        ++passed;
      } catch (const std::exception& error) {
        std::printf("FAILED %s: %s\n", name.c_str(), error.what());
        ++failed;
      }
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 && passed > 0 ? 0 : 1;
} catch (...) {
  return 2;
}
