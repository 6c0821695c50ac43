// The switch of mutants.cmake: the number of the one error that is on, or zero for none.
#pragma once

#include <cstdlib>

namespace tests {

inline const long mutant = []() noexcept {
  const char* number = std::getenv("GPDPFA_MUTANT");
  return number == nullptr ? 0 : std::strtol(number, nullptr, 10);
}();

}  // namespace tests
