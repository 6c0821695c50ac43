// The random variates, one for each element of the parameter arrays.
#pragma once

#include "arrays.hpp"
#include "gpdpfa/random/crt.hpp"
#include "gpdpfa/random/gamma.hpp"
#include "gpdpfa/random/poisson.hpp"

namespace bindings {

template <class Draw>
auto elementwise(const Array<double>& parameters, std::uint64_t seed, Draw draw) {
  const auto values = view(parameters);
  gpdpfa::require(std::ranges::all_of(values, gpdpfa::finite_non_negative),
                  "parameters must be finite and not negative");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  Array<decltype(draw(rng, 0.0, std::size_t{0}))> result(parameters.size());
  auto* out = result.mutable_data();
  {
    const py::gil_scoped_release python;
    for (std::size_t i = 0; i < values.size(); ++i) out[i] = draw(rng, values[i], i);
  }
  return result;
}

template <auto Draw>
auto of_real(const Array<double>& parameters, std::uint64_t seed) {
  return elementwise(parameters, seed, [](auto& rng, double x, auto) { return Draw(rng, x); });
}

template <auto Draw>
auto of_count_and_real(const Array<std::int64_t>& counts, const Array<double>& parameters,
                       std::uint64_t seed) {
  const auto n = view(counts);
  gpdpfa::require(
      counts.size() == parameters.size() &&
          std::ranges::all_of(n, [](auto m) { return m >= 0 && m <= gpdpfa::max_count; }),
      "each parameter needs a count between 0 and 2^53");
  return elementwise(parameters, seed,
                     [n](auto& rng, double x, std::size_t i) { return Draw(rng, n[i], x); });
}

inline Array<double> gammas(double shape, std::uint32_t size, bool logarithm, std::uint64_t seed) {
  namespace simd = gpdpfa::simd;
  gpdpfa::require(gpdpfa::finite_non_negative(shape), "the shape must be finite and not negative");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  gpdpfa::Ingredients<double> source(rng);
  std::vector<double> values(simd::padded<double>(size));
  for (std::size_t i = 0; i < size; i += simd::lanes<double>) {
    simd::store(&values[i], logarithm ? gpdpfa::log_gamma(source, simd::broadcast(shape))
                                      : gpdpfa::gamma(source, simd::broadcast(shape)));
  }
  return to_array(values.data(), size);
}

inline Array<float> fill_gamma(double shape, std::uint32_t size, std::uint64_t seed) {
  gpdpfa::require(gpdpfa::finite_positive(shape), "the shape must be finite and positive");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  std::vector<float> values(size + gpdpfa::gamma_slack);
  gpdpfa::fill_gamma(rng, shape, values.data(), size);
  return to_array(values.data(), size);
}

inline Array<double> gamma_rows(const Array<double>& shapes, std::uint64_t seed) {
  constexpr std::size_t row = 16;
  std::vector<double> values = to_vector<double>(shapes);
  gpdpfa::require(
      values.size() % row == 0 && std::ranges::all_of(values, gpdpfa::finite_non_negative),
      "the shapes must be finite, not negative, and in rows of 16");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  gpdpfa::Ingredients<double> source(rng);
  for (std::size_t i = 0; i < values.size(); i += row)
    gpdpfa::gammas_in_place(source, {&values[i], row});
  return to_array(values);
}

// A lane of the vector kernel, beside lanes that take its other branches.
inline std::int64_t binomial_in_lane(gpdpfa::Stream& rng, std::int64_t trials, double p) {
  auto n = 30 * gpdpfa::simd::lane_numbers<double>();
  n[0] = static_cast<double>(trials);
  return static_cast<std::int64_t>(
      gpdpfa::binomials(rng, n, gpdpfa::simd::broadcast(std::min(p, 1.0)))[0]);
}

inline void bind_random(py::module_& module) {
  module.def("crt", of_count_and_real<gpdpfa::crt>);
  module.def("binomial", of_count_and_real<gpdpfa::binomial>);
  module.def("poisson", of_real<gpdpfa::poisson>);
  module.def(
      "truncated_poisson",
      of_real<static_cast<std::int64_t (*)(gpdpfa::Stream&, double)>(gpdpfa::truncated_poisson)>);
  module.def("binomial_in_lane", of_count_and_real<binomial_in_lane>);
  module.def("gamma_rows", gamma_rows);
  module.def("gamma", gammas);
  module.def("fill_gamma", fill_gamma);
}

}  // namespace bindings
