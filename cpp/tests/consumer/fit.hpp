// The plain types pass between code of different widths.
#pragma once

#include <gpdpfa/data.hpp>
#include <gpdpfa/prior.hpp>

struct Result {
  std::size_t row_length;
  std::int64_t n_counts;
};

Result fit_narrow(const gpdpfa::Data& data, const gpdpfa::Prior& prior);
Result fit_wide(const gpdpfa::Data& data, const gpdpfa::Prior& prior);
