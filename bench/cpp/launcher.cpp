// Runs the build of the benchmark that suits this processor.
#include <unistd.h>

#include <cstdio>
#include <exception>
#include <string>

#include "gpdpfa/detail/simd/instruction_set.hpp"

int main(int /*argc*/, char** argv) try {
  const std::string program = std::string(argv[0]) + "_" + gpdpfa::detail::chosen_instruction_set();
  // NOLINTNEXTLINE(clang-analyzer-optin.taint.GenericTaint): the caller chooses what runs.
  execvp(program.c_str(), argv);
  std::perror(program.c_str());
  return 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 2;
}
