#include <iostream>

#include "fit.hpp"

int main() try {
  const std::vector<std::int64_t> starts{0, 2, 4};
  const std::vector<std::int32_t> steps{0, 1, 1, 2};
  const std::vector<std::int64_t> counts{4, 1, 2, 5};
  const gpdpfa::Data data{3, 2, starts, steps, counts};
  const gpdpfa::Prior prior{.n_factors = 5, .transitions = true};
  const Result narrow = fit_narrow(data, prior);
  const Result wide = fit_wide(data, prior);
  std::cout << "rows of " << narrow.row_length << " and " << wide.row_length << ", "
            << narrow.n_counts << " and " << wide.n_counts << " counts\n";
} catch (...) {
  return 1;
}
