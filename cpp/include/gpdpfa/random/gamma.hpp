// Gamma variates of rate 1, a vector at a time. A shape of zero gives zero.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>

#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {
namespace detail {

// Box and Muller 1958.
inline simd::Doubles normals(Stream& rng) {
  const auto radius = simd::sqrt(-2 * simd::log(rng.uniforms()));
  return radius * simd::cos(std::numbers::pi * rng.uniforms());
}

// Marsaglia and Tsang 2000. The test is written around log1p so that huge shapes do not cancel.
inline simd::Doubles gamma_of_shape_at_least_one(Stream& rng, simd::Doubles shape) {
  const auto d = shape - 1.0 / 3;
  const auto c = 1 / simd::sqrt(9 * d);
  simd::Doubles result{};
  auto pending = result == 0;
  do {
    const auto y = c * normals(rng);
    const auto log_ratio = 3 * d * (simd::log1p(y) - y + y * y * (0.5 - y * (1.0 / 3)));
    const auto rejected = (y <= -1) | (simd::log(rng.uniforms()) > log_ratio);
    result = pending ? d * (1 + y) * (1 + y) * (1 + y) : result;
    pending &= rejected;
  } while (simd::any(pending));
  return result;
}

// Gam(a) = Gam(a + 1) U^(1/a); this is the logarithm of the second term where a < 1.
inline simd::Doubles log_shrinkage(Stream& rng, simd::Doubles shape) {
  return shape < 1 ? simd::log(rng.uniforms()) / shape : simd::Doubles{};
}

template <class V>
V whole_power(V base, unsigned exponent) {
  V result = base;
  for (int bit = static_cast<int>(std::bit_width(exponent)) - 2; bit >= 0; --bit) {
    result *= result;
    if (((exponent >> bit) & 1U) != 0) result *= base;
  }
  return result;
}

// Kundu and Gupta 2007: propose x = -ln(1 - y) with y = U^(1/a), accept with (y / x)^(1 - a).
// Bernoulli's inequality bounds that power on both sides, so it is rarely evaluated.
template <class Real, class Root>
void fill_small_gamma(Stream& shared_rng, Real shape, Root root, Real* out, std::size_t size) {
  Stream rng = shared_rng;  // A local copy stays in registers.
  for (std::size_t filled = 0; filled < size;) {
    const auto y = root(rng.uniforms<Real>());
    const auto rest = 1 - y;
    const auto x = (y - (1 - rest)) - simd::log(rest);
    const auto u = rng.uniforms<Real>();
    const auto slack = shape * (x - y);
    unsigned accepted = simd::bits(u * (x - slack) <= y);
    if (accepted != simd::bits(u * x <= y + slack)) {
      accepted |= simd::bits(simd::log(u) <= (1 - shape) * (simd::log(y) - simd::log(x)));
    }
    filled += simd::store_selected(out + filled, x, accepted);
  }
  shared_rng = rng;
}

}  // namespace detail

inline simd::Doubles gamma(Stream& rng, simd::Doubles shape) {
  if (!simd::any(shape < 1)) return detail::gamma_of_shape_at_least_one(rng, shape);
  const auto shrinkage = simd::exp(detail::log_shrinkage(rng, shape));
  return shrinkage * detail::gamma_of_shape_at_least_one(rng, shape < 1 ? shape + 1 : shape);
}

inline double gamma(Stream& rng, double shape) { return gamma(rng, simd::broadcast(shape))[0]; }

// The logarithm of a gamma variate, which stays finite where the variate itself underflows.
inline simd::Doubles log_gamma(Stream& rng, simd::Doubles shape) {
  const auto shrinkage = detail::log_shrinkage(rng, shape);
  return shrinkage +
         simd::log(detail::gamma_of_shape_at_least_one(rng, shape < 1 ? shape + 1 : shape));
}

// Many variates of one shape. `out` needs room for one vector beyond `size`.
template <class Real>
void fill_gamma(Stream& rng, double shape, Real* out, std::size_t size) {
  // Below this shape a single-precision uniform is too coarse for the upper tail.
  constexpr double smallest_fast_shape = 0.005;
  const auto a = static_cast<Real>(shape);
  const double inverse = 1 / shape;
  if (shape > 1 || shape < smallest_fast_shape) {
    for (std::size_t i = 0; i < size; i += simd::lanes<double>) {
      const auto values = gamma(rng, simd::broadcast(shape));
      for (std::size_t lane = 0; lane < simd::lanes<double>; ++lane) {
        out[i + lane] = static_cast<Real>(values[lane]);
      }
    }
  } else if (inverse == std::round(inverse)) {
    const auto root = [n = static_cast<unsigned>(inverse)](auto u) {
      return detail::whole_power(u, n);
    };
    detail::fill_small_gamma(rng, a, root, out, size);
  } else {
    const auto root = [n = static_cast<Real>(inverse)](auto u) {
      return simd::exp(simd::log(u) * n);
    };
    detail::fill_small_gamma(rng, a, root, out, size);
  }
}

}  // namespace gpdpfa
