// The random variates, one for each element of the parameter arrays.
#pragma once

#include "arrays.hpp"
#include "gpdpfa/detail/random/rows.hpp"
#include "gpdpfa/variates.hpp"

namespace bindings {

template <class Draw>
auto elementwise(const Array<double>& parameters, std::uint64_t seed, Draw draw) {
  const auto values = view(parameters);
  detail::require(std::ranges::all_of(values, detail::finite_non_negative),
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
  detail::require(
      counts.size() == parameters.size() &&
          std::ranges::all_of(n, [](auto m) { return m >= 0 && m <= detail::max_count; }),
      "each parameter needs a count between 0 and 2^53");
  return elementwise(parameters, seed,
                     [n](auto& rng, double x, std::size_t i) { return Draw(rng, n[i], x); });
}

inline Array<double> gammas(double shape, std::uint32_t size, bool logarithm, std::uint64_t seed) {
  namespace simd = detail::simd;
  detail::require(detail::finite_non_negative(shape), "the shape must be finite and not negative");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  detail::Ingredients<double> source(rng);
  std::vector<double> values(simd::padded<double>(size));
  for (std::size_t i = 0; i < size; i += simd::lanes<double>) {
    simd::store(&values[i], logarithm ? detail::log_gamma(source, simd::broadcast(shape))
                                      : detail::gamma(source, simd::broadcast(shape)));
  }
  return to_array(values.data(), size);
}

inline Array<float> fill_gamma(double shape, std::uint32_t size, std::uint64_t seed) {
  detail::require(detail::finite_positive(shape), "the shape must be finite and positive");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  std::vector<float> values(size + detail::gamma_slack);
  detail::fill_gamma(rng, shape, values.data(), size);
  return to_array(values.data(), size);
}

inline constexpr std::size_t row_length = 16;

// Calls draw(draws, row, its start) on a copy of each row.
inline Array<double> by_rows(const Array<double>& given, std::uint64_t seed, auto draw) {
  std::vector<double> values = to_vector<double>(given);
  detail::require(
      values.size() % row_length == 0 && std::ranges::all_of(values, detail::finite_non_negative),
      "the values must be finite, not negative, and in rows of 16");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  detail::RowDraws draws(rng);
  for (std::size_t i = 0; i < values.size(); i += row_length) {
    draw(draws, std::span(&values[i], row_length), i);
  }
  return to_array(values);
}

inline Array<double> gamma_rows(const Array<double>& shapes, std::uint64_t seed) {
  return by_rows(shapes, seed, [](auto& draws, auto row, auto) { draws.gammas(row); });
}

inline Array<double> table_rows(const Array<double>& customers, const Array<double>& r,
                                double innovation, std::uint64_t seed) {
  detail::require(customers.size() == r.size(), "each restaurant needs its r");
  return by_rows(customers, seed, [&](auto& draws, auto row, std::size_t i) {
    draws.tables(row, r.data() + i, innovation);
  });
}

inline Array<double> scalar_gammas(double shape, std::uint32_t size, std::uint64_t seed) {
  detail::require(detail::finite_non_negative(shape), "the shape must be finite and not negative");
  gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
  detail::ScalarGammas source(rng);
  std::vector<double> values(size);
  for (double& value : values) value = source.draw(shape);
  return to_array(values);
}

// From the kernel for arrays, in as narrow a type as holds the trials.
inline Array<double> split_binomials(double trials, double p, std::uint16_t rows,
                                     std::uint64_t seed) {
  detail::require(trials >= 0 && trials <= detail::max_count && p >= 0 && p <= 1,
                  "the trials must lie between 0 and 2^53, and the chance between 0 and 1");
  const auto split = [&]<class T>(T n) {
    gpdpfa::Stream rng(gpdpfa::Key{seed} / 0);
    detail::Ingredients<T> source(rng);
    const std::size_t size = rows * row_length;
    const std::vector<T> all(size, n), a(size, static_cast<T>(p)), b(size, static_cast<T>(1 - p));
    std::vector<T> firsts(size);
    detail::Splitter<T>().split(source, all.data(), a.data(), b.data(), firsts.data(), size);
    return to_array(std::vector<double>(firsts.begin(), firsts.end()));
  };
  return trials <= 0x1p24 ? split(static_cast<float>(trials)) : split(trials);
}

inline void bind_random(py::module_& module) {
  module.def("crt", of_count_and_real<gpdpfa::crt>);
  module.def("binomial", of_count_and_real<detail::binomial>);
  module.def("poisson", of_real<detail::poisson>);
  module.def(
      "truncated_poisson",
      of_real<static_cast<std::int64_t (*)(gpdpfa::Stream&, double)>(gpdpfa::truncated_poisson)>);
  module.def("split_binomials", split_binomials);
  module.def("table_rows", table_rows);
  module.def("scalar_gammas", scalar_gammas);
  module.def("gamma_rows", gamma_rows);
  module.def("gamma", gammas);
  module.def("fill_gamma", fill_gamma);
}

}  // namespace bindings
