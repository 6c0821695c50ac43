// A sampler's state, and what is kept of a sweep, as dicts of arrays.
#pragma once

#include "arrays.hpp"
#include "gpdpfa/row_sampler.hpp"

namespace bindings {

inline void add_counts(const std::vector<gpdpfa::BlockCounts>& blocks, py::dict& fields) {
  fields["sizes"] = join(blocks, &gpdpfa::BlockCounts::sizes);
  fields["factors"] = join(blocks, &gpdpfa::BlockCounts::factors);
  fields["counts"] = join(blocks, &gpdpfa::BlockCounts::counts);
}

// Those that a state and a draw share. `eta` stands in where none is learned.
inline py::dict common_fields(const gpdpfa::State& now, double eta) {
  py::dict result;
  result["gamma0"] = now.gamma0;
  result["c"] = now.c;
  result["eta"] = now.eta.value_or(eta);
  result["factor_eta"] = to_array(now.factor_eta);
  result["lambda"] = to_array(now.lambda);
  result["c0"] = to_array(now.c0);
  result["c_t"] = to_array(now.c_t);
  result["effects"] = to_array(now.effects);
  result["effect_shapes"] = to_array(now.effect_shapes);
  result["slopes"] = to_array(now.slopes);
  result["slope_means"] = to_array(now.slope_means);
  result["slope_precisions"] = to_array(now.slope_precisions);
  result["pool_shape"] = now.pool_shape;
  result["pool_mean"] = now.pool_mean;
  result["log_dispersions"] = to_array(now.log_dispersions);
  result["transitions"] = to_array(now.transitions);
  add_counts(now.feature_counts, result);
  return result;
}

inline py::dict to_dict(const gpdpfa::State& state, double eta) {
  py::dict result = common_fields(state, eta);
  result["sweeps"] = state.sweeps;
  result["theta0"] = to_array(state.theta0);
  result["theta"] = to_array(state.theta);
  result["popularity"] = to_array(state.popularity);
  result["tokens"] = join(state.tokens, std::identity{});
  return result;
}

inline py::dict to_dict(const gpdpfa::RowState& state, double eta) {
  py::dict result = to_dict(state.rows, eta);
  result["sums"] = to_dict(state.sums, eta);
  result["clusters"] = to_array(state.clusters.data(), state.clusters.size());
  return result;
}

inline gpdpfa::State to_state(const py::dict& given, const detail::Layout& layout) {
  return {.sweeps = given["sweeps"].cast<std::uint64_t>(),
          .gamma0 = given["gamma0"].cast<double>(),
          .c = given["c"].cast<double>(),
          .lambda = to_table(given["lambda"]),
          .theta0 = to_table(given["theta0"]),
          .theta = to_table(given["theta"]),
          .c0 = to_vector<double>(given["c0"]),
          .c_t = to_vector<double>(given["c_t"]),
          .feature_counts =
              split_into_blocks(layout, view(given["sizes"].cast<Array<gpdpfa::Factor>>()),
                                view(given["factors"].cast<Array<gpdpfa::Factor>>()),
                                view(given["counts"].cast<Array<std::int64_t>>())),
          .effects = to_table(given["effects"]),
          .effect_shapes = to_vector<double>(given["effect_shapes"]),
          .pool_shape = given["pool_shape"].cast<double>(),
          .pool_mean = given["pool_mean"].cast<double>(),
          .log_dispersions = to_vector<double>(given["log_dispersions"]),
          .transitions = to_table(given["transitions"]),
          .popularity = to_table(given["popularity"]),
          .eta = given["eta"].cast<double>(),
          .tokens = split_tokens(layout, view(given["tokens"].cast<Array<gpdpfa::Token>>())),
          .factor_eta = to_table(given["factor_eta"]),
          .slopes = to_table(given["slopes"]),
          .slope_means = to_vector<double>(given["slope_means"]),
          .slope_precisions = to_vector<double>(given["slope_precisions"])};
}

template <class Likelihood>
void set_state(gpdpfa::Sampler<Likelihood>& sampler, const py::dict& given) {
  sampler.set_state(to_state(given, sampler.layout()));
}

template <class Likelihood>
void set_state(gpdpfa::RowSampler<Likelihood>& sampler, const py::dict& given) {
  sampler.set_state({to_state(given, sampler.layout()), to_state(given["sums"], sampler.layout()),
                     to_vector<gpdpfa::Cluster>(given["clusters"])});
}

// Without the effects. Under an innovation most are next to nothing, and would fill a file with
// noise: what single precision rounds away, beside both one count and the step's largest, is zero.
inline Array<float> strengths(const gpdpfa::State& state, const std::vector<double>& exposure) {
  [[maybe_unused]] const detail::FlushSubnormals flush;
  const auto theta = as_matrix(state.theta);
  const auto lambda = as_matrix(state.lambda).row(0).array();
  Array<float> result({theta.rows(), theta.cols()});
  float* out = result.mutable_data();
  for (std::size_t t = 0; t < exposure.size(); ++t, out += theta.cols()) {
    const auto row = theta.row(static_cast<Eigen::Index>(t)).array();
    // What one count is in an unobserved step, only a later call says.
    const double scale = exposure[t] > 0 ? std::min((row * lambda).maxCoeff(), 1 / exposure[t]) : 0;
    const double least = scale * std::numeric_limits<float>::epsilon();
    for (Eigen::Index k = 0; k < theta.cols(); ++k) {
      const double strength =
          std::min<double>(row[k] * lambda[k], std::numeric_limits<float>::max());
      out[k] = static_cast<float>(strength < least ? 0 : strength);
    }
  }
  return result;
}

// `now` holds the chains that the answers about steps come from.
inline py::dict draw_of(const auto& sampler, const gpdpfa::State& now, double eta) {
  detail::require(!sampler.factor_totals().empty(), "no sweep has been made yet");
  py::dict result = common_fields(now, eta);
  result["strengths"] = strengths(now, sampler.layout().data().exposure);
  result["log_likelihood"] = sampler.log_likelihood();
  result["totals"] = to_array(sampler.factor_totals().data(), now.lambda.columns());
  return result;
}

template <class Likelihood>
py::dict draw_of(const gpdpfa::Sampler<Likelihood>& sampler, double eta) {
  return draw_of(sampler, sampler.draw(), eta);
}

template <class Likelihood>
py::dict draw_of(gpdpfa::RowSampler<Likelihood>& sampler, double eta) {
  py::dict result = draw_of(sampler, sampler.of_sums(), eta);
  add_counts(sampler.observed_counts(), result);
  result["eta"] = sampler.draw().eta.value_or(eta);
  result["factor_eta"] = to_array(sampler.draw().factor_eta);
  result["row_shapes"] = to_array(as_matrix(sampler.shapes()));
  return result;
}

}  // namespace bindings
