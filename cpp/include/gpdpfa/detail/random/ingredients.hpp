// The normals and logarithms that gamma variates are made of.
#pragma once

#include <array>
#include <numbers>

#include "gpdpfa/detail/random/stream.hpp"

namespace gpdpfa::detail {

// Made ahead in batches. In a chain each gamma waits for the one before it, and this takes the
// longest part of the work off that path.
template <class T>
class Ingredients {
 public:
  using Vector = simd::Vec<T>;

  explicit Ingredients(Stream& rng) : rng_(rng) {}

  Vector uniform() { return rng_.uniforms<T>(); }

  Vector normal() {
    if (n_normals_ == 0) make_normals();
    return normals_[--n_normals_];
  }

  Vector log_uniform() {
    if (n_logarithms_ == 0) make_logarithms();
    return logarithms_[--n_logarithms_];
  }

 private:
  static constexpr std::size_t batch = 8;

  // Box and Muller 1958, in single precision, which is ample for the noise around a mean.
  [[gnu::noinline]] void make_normals() {
    constexpr std::size_t width = simd::lanes<float>;
    std::array<float, batch * simd::lanes<T>> values;
#pragma GCC unroll 4
    for (std::size_t i = 0; i < values.size(); i += 2 * width) {
      const auto radius = simd::sqrt(-2 * simd::log(rng_.uniforms<float>()));
      const auto angle = std::numbers::pi_v<float> * (2 * rng_.uniforms<float>() - 1);
      simd::store(&values[i], radius * simd::cos(angle));
      simd::store(&values[i + width], radius * simd::sin(angle));
    }
#pragma GCC unroll 8
    for (std::size_t i = 0; i < batch; ++i) {
      normals_[i] = simd::load_as<T>(&values[i * simd::lanes<T>], simd::lanes<T>);
    }
    n_normals_ = batch;
  }

  [[gnu::noinline]] void make_logarithms() {
#pragma GCC unroll 4
    for (Vector& value : logarithms_) value = simd::log(uniform());
    n_logarithms_ = batch;
  }

  std::array<Vector, batch> normals_;
  std::array<Vector, batch> logarithms_;
  Stream& rng_;
  std::size_t n_normals_ = 0;
  std::size_t n_logarithms_ = 0;
};

}  // namespace gpdpfa::detail
