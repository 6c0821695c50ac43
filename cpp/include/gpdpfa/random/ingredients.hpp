// The normals and logarithms that gamma variates are made of.
#pragma once

#include <array>
#include <numbers>

#include "gpdpfa/random/stream.hpp"

namespace gpdpfa {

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
  static constexpr std::size_t batch = 4;

  // Box and Muller 1958.
  [[gnu::noinline]] void make_normals() {
#pragma GCC unroll 2
    for (std::size_t i = 0; i < batch; i += 2) {
      const Vector radius = simd::sqrt(-2 * simd::log(uniform()));
      const Vector angle = std::numbers::pi_v<T> * (2 * uniform() - 1);
      normals_[i] = radius * simd::cos(angle);
      normals_[i + 1] = radius * simd::sin(angle);
    }
    n_normals_ = batch;
  }

  [[gnu::noinline]] void make_logarithms() {
#pragma GCC unroll 4
    for (Vector& value : logarithms_) value = simd::log(uniform());
    n_logarithms_ = batch;
  }

  std::array<Vector, batch> normals_{};
  std::array<Vector, batch> logarithms_{};
  Stream& rng_;
  std::size_t n_normals_ = 0;
  std::size_t n_logarithms_ = 0;
};

}  // namespace gpdpfa
