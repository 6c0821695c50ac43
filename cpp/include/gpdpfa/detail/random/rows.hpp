// Gamma and CRT variates for a row of chains. Many of its lanes are idle, so the others are packed,
// and their noise is drawn in single precision, which fills twice the lanes.
#pragma once

#include <array>
#include <span>

#include "gpdpfa/detail/random/binomial.hpp"
#include "gpdpfa/detail/random/crt.hpp"
#include "gpdpfa/detail/random/gamma.hpp"

namespace gpdpfa::detail {

class RowDraws {
 public:
  // A row is whole vectors. A longer one than this goes in parts.
  static constexpr std::size_t longest = 128;

  explicit RowDraws(Stream& rng) : rng_(rng), source_(rng) {}

  // Replaces shapes with gamma variates of rate 1.
  void gammas(std::span<double> row) {
    for (; row.size() > longest; row = row.subspan(longest)) gammas(row.first(longest));
    row = without_last_zeros(row);
    const auto is_tiny = [](simd::Doubles shape) { return (shape > 0) & (shape < tiny); };
    const auto is_usual = [](simd::Doubles shape) { return shape >= tiny; };
    const std::size_t n_tiny = pack(row, row.data(), is_tiny, others_, tiny / 2);
    const std::size_t n_usual = pack(row, row.data(), is_usual, packed_, 1e6);
    for (std::size_t i = 0; i < n_tiny; i += wide) tiny_gammas(&others_[i], n_tiny - i);
    for (std::size_t i = 0; i < n_usual; i += wide) usual_gammas(&packed_[i]);
    const double* tinies = others_.data();
    const double* usuals = packed_.data();
    for (std::size_t k = 0; k < row.size(); k += narrow) {
      const auto shape = simd::load(&row[k]);
      simd::store(&row[k], simd::unpack(usuals, is_usual(shape),
                                        simd::unpack(tinies, is_tiny(shape), shape)));
    }
  }

  // Replaces customers with the tables of CRT(customers, r + innovation) that r accounts for.
  void tables(std::span<double> row, const double* r, double innovation) {
    for (; row.size() > longest; row = row.subspan(longest), r += longest) {
      tables(row.first(longest), r, innovation);
    }
    row = without_last_zeros(row);
    const auto is_busy = [least = innovation > 0 ? 0.0 : 1.0](simd::Doubles m) {
      return m > least;
    };
    const std::size_t n_busy = pack(row, row.data(), is_busy, packed_, 0);
    if (n_busy == 0) return;
    pack(row, r, is_busy, others_, 1);
    for (std::size_t i = 0; i < n_busy; i += wide) seat(&packed_[i], &others_[i], innovation);
    const double* drawn = packed_.data();
    for (std::size_t k = 0; k < row.size(); k += narrow) {
      const auto customers = simd::load(&row[k]);
      simd::store(&row[k], simd::unpack(drawn, is_busy(customers), customers));
    }
  }

 private:
  using Floats = simd::Vec<float>;
  static constexpr std::size_t narrow = simd::lanes<double>;
  static constexpr std::size_t wide = simd::lanes<float>;
  static constexpr double tiny = 1.0 / 16;
  using Packed = std::array<double, longest + wide>;

  // Zeros stay zeros, and the burn-in moves empty factors to the end.
  static std::span<double> without_last_zeros(std::span<double> row) {
    while (!row.empty() && !simd::any(simd::load(row.last(narrow).data()) > 0)) {
      row = row.first(row.size() - narrow);
    }
    return row;
  }

  // The values at the places that `chosen` picks in the row, and then a vector of `filler`.
  [[gnu::always_inline]] static std::size_t pack(std::span<const double> row, const double* values,
                                                 auto chosen, Packed& packed, double filler) {
    std::size_t size = 0;
    for (std::size_t k = 0; k < row.size(); k += narrow) {
      size += simd::store_selected(&packed[size], simd::load(values + k),
                                   simd::bits(chosen(simd::load(&row[k]))));
    }
    simd::store(&packed[size], simd::broadcast(filler));
    simd::store(&packed[size + narrow], simd::broadcast(filler));
    return size;
  }

  static Floats floats(const double* values) { return simd::load_as<float>(values, wide); }

  // Half of the lanes, in double precision.
  static simd::Doubles half(Floats values, std::size_t first) {
    return simd::load_as<double>(&simd::to_array(values)[first], narrow);
  }

  // Below a shape of 1, Gam(a) = Gam(a + 1) U^(1/a).
  void usual_gammas(double* values) {
    const Floats shape = simd::min(floats(values), Floats{} + 1e30F);
    const auto small = shape < 1;
    const Floats y = cube_root_noise(source_, (small ? shape + 1 : shape) - 1.0F / 3);
    const bool shrinks = simd::any(small);
    const Floats log_shrinkage =
        shrinks ? (small ? source_.log_uniform() / shape : Floats{}) : Floats{};
#pragma GCC unroll 2
    for (std::size_t i = 0; i < wide; i += narrow) {
      const auto exact = simd::load(values + i);
      const auto root = 1 + half(y, i);
      auto drawn = ((half(shape, i) < 1 ? exact + 1 : exact) - 1.0 / 3) * root * (root * root);
      if (shrinks) drawn *= simd::exp(half(log_shrinkage, i));
      simd::store(values + i, drawn);
    }
  }

  // Ahrens and Dieter's (1974) method, whose first branch is one exponential and settles most.
  void tiny_gammas(double* values, std::size_t size) {
    std::array<double, wide> shapes;
    std::copy_n(values, wide, shapes.begin());
    const Floats shape = simd::max(floats(values), Floats{} + 1e-30F);
    const Floats log_x = source_.log_uniform() / shape;
    const Floats u = source_.uniform() * (1 + shape * (1 / std::numbers::e_v<float>));
#pragma GCC unroll 2
    for (std::size_t i = 0; i < wide; i += narrow)
      simd::store(values + i, simd::exp(half(log_x, i)));
    const auto present = simd::lane_numbers<float>() < static_cast<float>(size);
    simd::for_each_lane(simd::bits(present & (u > 1 - floats(values))), [&](std::size_t lane) {
      values[lane] = finish_tiny(shapes[lane], values[lane], u[lane]);
    });
  }

  [[gnu::noinline]] double finish_tiny(double shape, double x, double u) {
    while (true) {
      if (u > 1) x = 1 - std::log(rng_.uniform());
      if (u > 1 ? rng_.uniform() < std::pow(x, shape - 1) : u < std::exp(-x)) return x;
      x = std::exp(std::log(rng_.uniform()) / shape);
      u = rng_.uniform() * (1 + shape / std::numbers::e);
    }
  }

  // Restaurants that expect many refusals would keep the other lanes waiting, and go alone.
  void seat(double* customers, const double* r, double innovation) {
    constexpr float most_refusals = 4;
    const Floats m = floats(customers);
    const Floats rounded = simd::min(floats(r), Floats{} + 1e30F);
    const auto shift = static_cast<float>(std::min(innovation, 1e30));
    const auto is_quick = (m + shift < 1e6F) &
                          ((m <= most_refusals) | (m * (m / 2 + shift) <= most_refusals * rounded));
    std::array<double, wide> seen;
    std::copy_n(customers, wide, seen.begin());
    simd::store_as(customers, crt_by_refusals(source_, is_quick ? m : Floats{}, rounded, shift));
    simd::for_each_lane(simd::bits(~is_quick), [&](std::size_t lane) {
      customers[lane] = inherited_tables(rng_, seen[lane], r[lane], innovation);
    });
  }

  Stream& rng_;
  Ingredients<float> source_;
  Packed packed_;
  Packed others_;
};

}  // namespace gpdpfa::detail
