// if_supported ISA COMMAND...: runs the command, or exits with CTest's code for a skipped test.
#include <unistd.h>

#include "gpdpfa/detail/simd/instruction_set.hpp"

int main(int argc, char** argv) try {
  if (argc < 3) return 2;
  const auto names = gpdpfa::detail::supported_instruction_sets();
  if (std::ranges::find(names, argv[1]) == names.end()) return 77;
  // NOLINTNEXTLINE(clang-analyzer-optin.taint.GenericTaint): the caller chooses what runs.
  return execv(argv[2], argv + 2);
} catch (const std::exception&) {
  return 2;
}
