// Gamma variates of rate 1, a vector at a time. A shape of zero gives zero.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>

#include "gpdpfa/detail/random/ingredients.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

// Marsaglia and Tsang 2000: a gamma of shape d + 1/3 >= 1 is d (1 + y)^3, and this draws y. The
// test is written around log1p so that huge shapes do not cancel, and its series starts at
// -3 d y^4 / 4, which gives a squeeze that settles nearly every lane.
template <class T, class V>
[[gnu::always_inline]] inline V cube_root_noise(Ingredients<T>& source, V d) {
  constexpr T third = T{1} / 3;
  const V c = simd::inverse_sqrt(d) * third;
  V result{};
  auto pending = result == 0;
  while (true) {
    const V y = c * source.normal();
    const V u = source.uniform();
    result = pending ? y : result;
    pending &= T{0.75} * d * (y * y) * (y * y) >= (1 - u) * (y < 0 ? 1 + y : V{} + 1);
    if (!simd::any(pending)) return result;
    const V log_ratio = 3 * d * (simd::log1p(y) - y + y * y * (T{0.5} - y * third));
    pending &= (y <= -1) | (simd::log(u) > log_ratio);
    if (!simd::any(pending)) return result;
  }
}

// Several vectors go through each step together, so that their long latencies overlap.
inline constexpr std::size_t interleaved = 4;
template <class Real>
using Bundle = std::array<simd::Vec<Real>, interleaved>;

template <class Real>
[[gnu::always_inline]] inline Bundle<Real> whole_power(const Bundle<Real>& base,
                                                       unsigned exponent) {
  Bundle<Real> result = base;
  for (int bit = static_cast<int>(std::bit_width(exponent)) - 2; bit >= 0; --bit) {
#pragma GCC unroll 4
    for (auto& x : result) x *= x;
    if (((exponent >> bit) & 1U) == 0) continue;
#pragma GCC unroll 4
    for (std::size_t i = 0; i < interleaved; ++i) result[i] *= base[i];
  }
  return result;
}

// Kundu and Gupta 2007: propose x = -ln(1 - y) with y = U^(1/a), accept with (y / x)^(1 - a).
// Bernoulli's inequality bounds that power on both sides, so it is rarely evaluated.
template <class Real>
void fill_small_gamma(Stream& shared_rng, double shape, Real* out, std::size_t size) {
  const auto a = static_cast<Real>(shape);
  const double inverse = 1 / shape;
  const auto whole = static_cast<unsigned>(inverse == std::round(inverse) ? inverse : 0);
  // The upper tail then comes from uniforms so near to 1 that only 1 - U resolves them.
  const bool is_tiny = shape < 0.005;
  Stream rng = shared_rng;  // A local copy stays in registers.
  for (std::size_t filled = 0; filled < size;) {
    Bundle<Real> y;
    Bundle<Real> x;
#pragma GCC unroll 4
    for (auto& value : y) value = is_tiny ? rng.fine_uniforms<Real>() : rng.uniforms<Real>();
    if (is_tiny) {
#pragma GCC unroll 4
      for (auto& value : y) value = simd::exp(simd::log1p(-value) * static_cast<Real>(inverse));
    } else if (whole > 0) {
      y = whole_power<Real>(y, whole);
    } else {
#pragma GCC unroll 4
      for (auto& value : y) value = simd::exp(simd::log(value) * static_cast<Real>(inverse));
    }
#pragma GCC unroll 4
    for (std::size_t i = 0; i < interleaved; ++i) {
      const auto rest = 1 - y[i];
      x[i] = (y[i] - (1 - rest)) - simd::log(rest);
    }
#pragma GCC unroll 4
    for (std::size_t i = 0; i < interleaved; ++i) {
      const auto u = rng.uniforms<Real>();
      const auto slack = a * (x[i] - y[i]);
      unsigned accepted = simd::bits_at_most(u * (x[i] - slack), y[i]);
      if (accepted != simd::bits_at_most(u * x[i], y[i] + slack)) [[unlikely]] {
        accepted |= simd::bits_at_most(simd::log(u), (1 - a) * simd::log(y[i] / x[i]));
      }
      filled += simd::store_selected(out + filled, x[i], accepted);
    }
  }
  shared_rng = rng;
}

// Below a shape of 1, Gam(a) = Gam(a + 1) U^(1/a).
template <class T>
simd::Vec<T> gamma(Ingredients<T>& source, simd::Vec<T> shape) {
  const auto small = shape < 1;
  auto shrinkage = simd::broadcast(T{1});
  if (simd::any(small)) shrinkage = small ? simd::exp(source.log_uniform() / shape) : shrinkage;
  const auto d = (small ? shape + 1 : shape) - T{1} / 3;
  const auto root = 1 + cube_root_noise(source, d);
  return shrinkage * d * root * root * root;
}

inline double gamma(Stream& rng, double shape) {
  Ingredients<double> source(rng);
  return gamma(source, simd::broadcast(shape))[0];
}

// A gamma variate given that it is above `least`, for a shape of at least 1. In the tail it comes
// from under an exponential that touches the density at `least`. Either way a seventh of the
// proposals or more are accepted.
inline double gamma_above(Ingredients<double>& source, double shape, double least) {
  const bool is_in_tail = least > shape + std::sqrt(shape);
  while (true) {
    if (!is_in_tail) {
      const auto proposed = gamma(source, simd::broadcast(shape));
      if (const unsigned above = simd::bits(proposed >= least)) {
        return proposed[std::countr_zero(above)];
      }
    } else {
      const auto excess = -source.log_uniform() / (least - (shape - 1));  // As a share of `least`
      const auto log_ratio = (shape - 1) * (simd::log1p(excess) - excess);
      if (const unsigned accepted = simd::bits(source.log_uniform() <= log_ratio)) {
        return least * (1 + excess[std::countr_zero(accepted)]);
      }
    }
  }
}

// The logarithm of a gamma variate, which stays finite where the variate itself underflows.
inline simd::Doubles log_gamma(Ingredients<double>& source, simd::Doubles shape) {
  const auto small = shape < 1;
  const auto shrinkage = small ? source.log_uniform() / shape : simd::Doubles{};
  return shrinkage + simd::log(gamma(source, small ? shape + 1 : shape));
}

// -ln Beta(a, b).
inline simd::Doubles minus_log_beta(Ingredients<double>& source, simd::Doubles a, simd::Doubles b) {
  const auto own = log_gamma(source, a);
  const auto gap = log_gamma(source, b) - own;
  // It is ln(1 + exp(gap)).
  const auto peak = simd::max(gap, simd::Doubles{});
  return peak + simd::log1p(simd::exp(gap - 2 * peak));
}

// One at a time, for a caller whose next shape waits on the last variate.
class ScalarGammas {
 public:
  explicit ScalarGammas(Stream& rng) : source_(rng) {}

  [[gnu::always_inline]] double draw(double shape) {
    if (!(shape >= 1)) [[unlikely]]  // No draw below would be accepted for a NaN.
      return gamma(source_, simd::broadcast(shape))[0];
    const double d = shape - 1.0 / 3;
    const double deviation = std::sqrt(d);
    while (true) {
      if (left_ == 0) refill();
      const double y = normals_[--left_] / deviation;
      const double u = uniforms_[left_];
      // As in cube_root_noise.
      if (0.75 * d * (y * y) * (y * y) < (1 - u) * (1 + std::min(y, 0.0)) ||
          (y > -1 && std::log(u) <= 3 * d * (std::log1p(y) - y + y * y * (0.5 - y / 3)))) {
        return d * (1 + y) * ((1 + y) * (1 + y));
      }
    }
  }

 private:
  [[gnu::noinline]] void refill() {
    for (; left_ < normals_.size(); left_ += simd::lanes<double>) {
      simd::store(&normals_[left_], source_.normal() * (1.0 / 3));
      simd::store(&uniforms_[left_], source_.uniform());
    }
  }

  Ingredients<double> source_;
  std::array<double, 64> normals_;  // Over 3
  std::array<double, 64> uniforms_;
  std::size_t left_ = 0;
};

inline constexpr std::size_t gamma_slack = interleaved * simd::lanes<float>;

// Many variates of one shape. `out` needs room for `gamma_slack` more than `size`.
template <class Real>
void fill_gamma(Stream& rng, double shape, Real* out, std::size_t size) {
  // Below this shape even a fine uniform is too coarse for the upper tail.
  constexpr double smallest_fast_shape = 4e-5;
  if (shape >= smallest_fast_shape && shape <= 1) {
    return fill_small_gamma(rng, shape, out, size);
  }
  Ingredients<double> source(rng);
  for (std::size_t i = 0; i < size; i += simd::lanes<double>) {
    const auto values = gamma(source, simd::broadcast(shape));
    for (std::size_t lane = 0; lane < simd::lanes<double>; ++lane) {
      out[i + lane] = static_cast<Real>(values[lane]);
    }
  }
}

}  // namespace gpdpfa::detail
