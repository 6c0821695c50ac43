// With transitions, a factor's tables at one step are passed back to the factors of the step
// before, each in proportion to its theta times its transition.
#pragma once

#include <span>

#include "gpdpfa/detail/random/categorical.hpp"
#include "gpdpfa/detail/random/multinomials.hpp"
#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

class Inheritance {
 public:
  // Both have a row for each heir and a column for each source. `links` adds the tables up.
  Inheritance(const Table<float>& into, Table<double>& links)
      : into_(into), links_(links), relative_(into.stride()) {}

  // Sets `passed` to the tables that each source gets.
  void pass_back(Stream& rng, std::span<const double> tables, const double* previous,
                 std::span<double> passed) {
    const std::span sources(previous, into_.rows());
    const double scale = 1 / std::max(std::ranges::max(sources), 1e-300);
    std::ranges::transform(sources, relative_.begin(),
                           [scale](double x) { return static_cast<float>(x * scale); });
    std::ranges::fill(passed, 0);
    passed_ = passed;
    std::size_t size = 0;
    for (std::size_t k = 0; k < into_.rows(); ++k) {
      heirs_[size] = k;
      size += tables[k] > 0 ? 1 : 0;
      if (size == width) allocate(rng, tables, std::exchange(size, 0));
    }
    if (size > 0) allocate(rng, tables, size);
    allocate_large(rng);
  }

 private:
  using Indices = Categoricals<float>::Indices;
  static constexpr std::size_t width = simd::lanes<float>;
  static constexpr double most_tokens = 200;  // Binomials cost about as much as this many.

  void allocate(Stream& rng, std::span<const double> tables, std::size_t size) {
    std::array<std::uint32_t, width> rows{};
    const std::array<std::uint32_t, width> zeros{};
    for (std::size_t i = 0; i < size; ++i)
      rows[i] = static_cast<std::uint32_t>(heirs_[i] * into_.stride());
    const auto totals =
        odds_.weigh({into_[0], rows.data()}, {relative_.data(), zeros.data()}, into_.stride());
    std::array<std::int32_t, width> tokens{};
    for (std::size_t i = 0; i < size; ++i) {
      const std::size_t k = heirs_[i];
      if (totals[i] <= Categoricals<float>::smallest_total) {
        give(k, k, tables[k]);  // Everything has underflowed, so it follows itself.
      } else if (tables[k] <= most_tokens) {
        tokens[i] = static_cast<std::int32_t>(tables[k]);
      } else {
        large_heirs_[large_.size()] = k;
        large_.add(static_cast<std::int64_t>(tables[k]), into_[k], relative_.data(),
                   into_.stride());
        if (large_.size() == large_heirs_.size()) allocate_large(rng);
      }
    }
    odds_.draw(rng, simd::load(tokens.data()), [&](Indices members, Indices picks, int n) {
      for (int i = 0; i < n; ++i)
        give(heirs_[static_cast<std::size_t>(members[i])], static_cast<std::size_t>(picks[i]), 1);
    });
  }

  void allocate_large(Stream& rng) {
    large_.draw(rng, [&](std::size_t member, std::size_t first, simd::Doubles shares) {
      simd::for_each_lane(simd::bits(shares > 0), [&](std::size_t lane) {
        give(large_heirs_[member], first + lane, shares[lane]);
      });
    });
  }

  void give(std::size_t heir, std::size_t source, double tables) {
    passed_[source] += tables;
    links_[heir][source] += tables;
  }

  const Table<float>& into_;
  Table<double>& links_;
  simd::Array<float> relative_;  // The sources' theta, over the largest
  std::span<double> passed_;
  std::array<std::size_t, width> heirs_{};
  std::array<std::size_t, simd::lanes<double>> large_heirs_{};
  Categoricals<float> odds_;
  Multinomials<double> large_;
};

}  // namespace gpdpfa::detail
