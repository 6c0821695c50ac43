// Which build of the library this processor can run. Call it from baseline code only.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#include "gpdpfa/detail/namespace.hpp"

namespace gpdpfa::detail {

// Slowest first.
inline std::vector<std::string> supported_instruction_sets() {
  std::vector<std::string> names{"baseline"};
#ifdef GPDPFA_X86_VARIANTS
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi2")) {
    names.emplace_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      names.emplace_back("avx512");
    }
  }
#endif
  return names;
}

// The fastest, unless the environment variable GPDPFA_ISA names another.
inline std::string chosen_instruction_set() {
  const auto names = supported_instruction_sets();
  const char* forced = std::getenv("GPDPFA_ISA");
  if (forced == nullptr || *forced == '\0') return names.back();
  if (std::ranges::find(names, forced) != names.end()) return forced;
  std::string message = "GPDPFA_ISA is '" + std::string(forced) + "', but this machine runs only:";
  for (const auto& name : names) message += " " + name;
  throw std::invalid_argument(message);
}

}  // namespace gpdpfa::detail
