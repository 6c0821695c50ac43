// Binomial variates by the vector and by the array. All are by inversion, so no lane waits for
// another's rejections.
#pragma once

#include <cmath>
#include <limits>
#include <numbers>

#include "gpdpfa/detail/random/factorial.hpp"
#include "gpdpfa/detail/random/ingredients.hpp"
#include "gpdpfa/detail/simd/lookup.hpp"

namespace gpdpfa::detail {

// From this variance on a normal variate gives the quantile; below it, a sum of masses does.
inline constexpr int smallest_normal_variance = 8;

// The quantile at the normal variate w, by adding up the nearer tail beyond a guess.
[[gnu::noinline]] inline double exact_binomial_quantile(double n, double p, double w,
                                                        double guess) {
  const bool is_upper = w > 0;
  const double q = is_upper ? p : 1 - p;
  if (is_upper) p = 1 - p;
  double k = std::clamp(is_upper ? n - guess : guess, 0.0, n);
  const auto below = [&](double i) { return i * q / ((n - i + 1) * p); };  // P(i - 1) / P(i)
  double mass = std::exp(log_poisson_probability(k, n * p) + log_poisson_probability(n - k, n * q) -
                         log_poisson_probability(n, n));
  double tail = 0;
  double term = mass;
  for (std::int64_t down = 0; term > 1e-10 * tail; ++down) {
    tail += term;
    term *= below(k - static_cast<double>(down));
  }
  const double wanted = std::erfc(std::abs(w) / std::numbers::sqrt2) / 2;
  while (tail < wanted && k < n) tail += mass /= below(++k);
  while (tail - mass >= wanted && k > 0) {
    tail -= mass;
    mass *= below(k--);
  }
  return is_upper ? n - k : k;
}

// The quantile's expansion in w, and a bound on its error that holds while w^2 is below the
// variance (Giles and Beentjes 2024). Where the bound leaves the whole number in doubt, which
// has a chance of about 0.15 / variance, the masses decide. For p <= 1/2.
template <class V>
[[gnu::always_inline]] inline V binomial_from_normal(V n, V p, V w, auto wanted) {
  using T = simd::Element<V>;
  const V mean = n * p;
  const V whole = simd::floor(mean);  // Set apart, so that the rest keeps its precision
  const V variance = mean * (1 - p);
  const V inverse = simd::inverse_sqrt(variance);
  const V deviation = variance * inverse;
  const V square = w * w;
  const V pq = p * (1 - p);
  const V x = (mean - whole) + deviation * w + (2 + 2 * p + (1 - 2 * p) * square) * (T{1} / 6) +
              (14 * pq - 2 - (1 + 2 * pq) * square) * w * inverse * (T{1} / 72);
  const V error = (4 + (2 + square) * square) * inverse * inverse * (T{1} / 130);
  const V above = simd::floor(x + error);
  V k = whole + above;
  const auto doubtful = wanted & ((x - error < above) | (square > variance));
  simd::for_each_lane(simd::bits(doubtful), [&](std::size_t i) {
    k[i] = static_cast<T>(exact_binomial_quantile(n[i], p[i], w[i], k[i]));
  });
  return wanted ? k : V{};
}

// For p <= 1/2 and a small mean. The masses may round to a sum below u, so a lane stops where they
// no longer count.
template <class V>
V binomial_from_uniform(V n, V p, V u) {
  using T = simd::Element<V>;
  const V odds = p / (1 - p);
  V mass = simd::exp(n * simd::log1p(-p));
  const V negligible = mass * (std::numeric_limits<T>::epsilon() / 16);
  V count{};
  for (T k = 1;; ++k) {
    const auto more = (u > mass) & (mass > negligible);
    if (!simd::any(more)) return simd::min(count, n);
    count = more ? count + 1 : count;
    u -= mass;
    mass *= odds * simd::max(n + (1 - k), V{}) * (1 / k);
  }
}

// The trials must be whole numbers that T holds exactly.
template <class T>
simd::Vec<T> binomials(Ingredients<T>& source, simd::Vec<T> trials, simd::Vec<T> p) {
  using V = simd::Vec<T>;
  const V rarer = simd::min(p, 1 - p);
  const auto many = trials * rarer * (1 - rarer) >= smallest_normal_variance;
  const V few = many ? V{} : trials;
  V k = simd::any(few > 0) ? binomial_from_uniform(few, rarer, source.uniform()) : V{};
  if (simd::any(many)) k += binomial_from_normal(trials, rarer, source.normal(), many);
  return p > T{0.5} ? trials - k : k;
}

// The same for arrays. Most small means give zero at once, and each method gets its lanes packed.
template <class T>
class Splitter {
 public:
  // firsts[i] is the part of trials[i] that goes to a[i] rather than b[i]. `size` is whole vectors.
  void split(Ingredients<T>& source, const T* trials, const T* a, const T* b, T* firsts,
             std::size_t size) {
    sort_lanes(source, trials, a, b, firsts, size);
    for (std::size_t i = 0; i < many_.size; i += width) {
      const V n = simd::load(&many_.trials[i]);
      simd::store(&many_.trials[i],
                  binomial_from_normal(n, simd::load(&many_.chances[i]), source.normal(), n > 0));
    }
    for (std::size_t i = 0; i < few_.size; i += width) {
      simd::store(&few_.trials[i],
                  binomial_from_uniform(simd::load(&few_.trials[i]), simd::load(&few_.chances[i]),
                                        simd::load(&uniforms_[i])));
    }
    const T* of_many = many_.trials.data();
    const T* of_few = few_.trials.data();
    for (std::size_t i = 0; i < size; i += width) {
      const V way = simd::load(firsts + i);
      const V k = simd::unpack(of_many, way > 0, simd::unpack(of_few, way < 0, V{}));
      simd::store(firsts + i,
                  simd::load(a + i) > simd::load(b + i) ? simd::load(trials + i) - k : k);
    }
  }

 private:
  using V = simd::Vec<T>;
  static constexpr std::size_t width = simd::lanes<T>;

  struct Packed {
    simd::Array<T> trials;
    simd::Array<T> chances;
    std::size_t size = 0;
  };

  // `ways` is positive for the lanes that go to `many_`, and negative for those in `few_`.
  void sort_lanes(Ingredients<T>& source, const T* trials, const T* a, const T* b, T* ways,
                  std::size_t size) {
    for (auto* array : {&many_.trials, &many_.chances, &few_.trials, &few_.chances, &uniforms_}) {
      if (array->size() < size + width) array->resize(size + width);
    }
    std::size_t n_many = 0;
    std::size_t n_few = 0;
    for (std::size_t i = 0; i < size; i += width) {
      const V n = simd::load(trials + i);
      const V rarer = simd::min(simd::load(a + i), simd::load(b + i));
      const V p = rarer > 0 ? rarer / (simd::load(a + i) + simd::load(b + i)) : V{};
      const V u = source.uniform();
      // (1 - p)^n is at least 1 - np.
      const V way =
          n * p * (1 - p) >= smallest_normal_variance ? V{} + 1 : simd::min(1 - n * p - u, V{});
      simd::store(ways + i, way);
      const unsigned many = simd::bits(way > 0);
      const unsigned few = simd::bits(way < 0);
      simd::store_selected(&many_.trials[n_many], n, many);
      n_many += simd::store_selected(&many_.chances[n_many], p, many);
      simd::store_selected(&uniforms_[n_few], u, few);
      simd::store_selected(&few_.trials[n_few], n, few);
      n_few += simd::store_selected(&few_.chances[n_few], p, few);
    }
    for (auto [packed, filled] : {std::pair(&many_, n_many), std::pair(&few_, n_few)}) {
      packed->size = filled;
      simd::store(&packed->trials[filled], V{});
      simd::store(&packed->chances[filled], V{});
    }
  }

  Packed many_;
  Packed few_;
  simd::Array<T> uniforms_;  // Of the few
};

}  // namespace gpdpfa::detail
