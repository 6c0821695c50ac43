// The sampler, with its likelihood chosen at run time and its state as a dict of arrays.
#pragma once

#include <pybind11/stl.h>

#include <map>
#include <memory>
#include <string>
#include <variant>

#include "arrays.hpp"
#include "gpdpfa/sampler.hpp"

namespace bindings {

inline std::optional<gpdpfa::GammaPrior> to_gamma_prior(py::handle pair) {
  if (pair.is_none()) return std::nullopt;
  const auto [shape, rate] = pair.cast<std::pair<double, double>>();
  return gpdpfa::GammaPrior{shape, rate};
}

inline gpdpfa::Prior to_prior(py::handle prior) {
  using gpdpfa::Dynamics;
  const std::map<std::string, Dynamics> dynamics{{"per_step", Dynamics::per_step},
                                                 {"shared", Dynamics::shared},
                                                 {"static", Dynamics::independent},
                                                 {"pooled", Dynamics::pooled}};
  return {.n_factors = prior.attr("n_factors").cast<std::size_t>(),
          .dynamics = dynamics.at(prior.attr("dynamics").cast<std::string>()),
          .innovation = prior.attr("innovation").cast<double>(),
          .eta = prior.attr("eta").cast<double>(),
          .theta_start = prior.attr("theta_start").cast<double>(),
          .hyper = {prior.attr("e0").cast<double>(), prior.attr("f0").cast<double>()},
          .start_rate = to_gamma_prior(prior.attr("start_rate")),
          .lambda_prior = to_gamma_prior(prior.attr("lambda_prior")),
          .fixed_lambda = prior.attr("fixed_lambda").cast<std::optional<double>>(),
          .transitions = prior.attr("transitions").cast<bool>(),
          .learn_eta = py::bool_(prior.attr("learn_eta")),
          .eta_per_factor = prior.attr("eta_per_factor").cast<bool>()};
}

// From pairs of a number of levels and an array of them.
inline std::vector<gpdpfa::Categories> to_categories(py::handle pairs) {
  std::vector<gpdpfa::Categories> result;
  for (const auto& [size, levels] : pairs.cast<std::vector<std::pair<std::size_t, py::object>>>()) {
    result.push_back({size, to_vector<std::int32_t>(levels)});
  }
  return result;
}

inline std::vector<std::vector<double>> to_vectors(py::handle arrays) {
  std::vector<std::vector<double>> result;
  for (const py::handle array : arrays) result.push_back(to_vector<double>(array));
  return result;
}

class AnySampler {
 public:
  AnySampler(py::handle data, py::handle prior, std::uint64_t seed, std::uint64_t chain,
             std::size_t threads, std::optional<double> initial_level, bool frozen,
             std::uint64_t n_burnin, py::object add_over_shards)
      : starts_(data.attr("starts")),
        steps_(data.attr("steps")),
        counts_(data.attr("counts")),
        coverage_(data.attr("coverage")),
        add_over_shards_(std::move(add_over_shards)),
        prior_eta_(prior.attr("eta").cast<double>()) {
    gpdpfa::Data cells{.n_steps = data.attr("n_steps").cast<std::size_t>(),
                       .n_features = data.attr("n_features").cast<std::size_t>(),
                       .column_starts = view(starts_),
                       .steps = view(steps_),
                       .counts = view(counts_),
                       .exposure = to_vector<double>(data.attr("exposure")),
                       .lengths = to_vector<std::size_t>(data.attr("lengths")),
                       .first_feature = data.attr("first_feature").cast<std::size_t>(),
                       .coverage = view(coverage_),
                       .covariates = to_categories(data.attr("covariates")),
                       .modes = to_categories(data.attr("modes")),
                       .undirected = data.attr("undirected").cast<bool>(),
                       .numeric = to_vectors(data.attr("numeric"))};
    gpdpfa::Options options{seed, chain, threads, initial_level, frozen, {}, n_burnin};
    if (!add_over_shards_.is_none()) {
      const auto add = [this]<class T>(std::span<T> values) {
        const py::gil_scoped_acquire python;
        add_over_shards_(Array<T>(std::ssize(values), values.data(), py::none()));
      };
      options.exchange = {add, add};
    }
    const auto likelihood = prior.attr("likelihood").cast<std::string>();
    if (likelihood == "negative_binomial") {
      sampler_ = std::make_unique<Bursts>(std::move(cells), to_prior(prior), std::move(options));
    } else if (likelihood == "bernoulli") {
      sampler_ = std::make_unique<Binary>(std::move(cells), to_prior(prior), std::move(options));
    } else {
      sampler_ = std::make_unique<Counts>(std::move(cells), to_prior(prior), std::move(options));
    }
  }

  void sweep(bool measure) {
    const py::gil_scoped_release python;
    std::visit([&](auto& sampler) { sampler->sweep(measure); }, sampler_);
  }

  void set_burnin(std::uint64_t n_burnin) {
    std::visit([&](auto& sampler) { sampler->set_burnin(n_burnin); }, sampler_);
  }

  [[nodiscard]] bool is_collapsed() const {
    return std::visit([](const auto& sampler) { return sampler->is_collapsed(); }, sampler_);
  }

  [[nodiscard]] double log_likelihood() const {
    return std::visit([](const auto& sampler) { return sampler->log_likelihood(); }, sampler_);
  }

  // Of the last sweep, over all shards.
  [[nodiscard]] std::int64_t n_latent() const {
    const auto& totals =
        *std::visit([](const auto& sampler) { return &sampler->factor_totals(); }, sampler_);
    return std::reduce(totals.begin(), totals.end());
  }

  [[nodiscard]] bool is_warming_up() const {
    return std::visit([](const auto& sampler) { return sampler->is_warming_up(); }, sampler_);
  }

  [[nodiscard]] std::uint64_t sweeps() const { return state().sweeps; }

  [[nodiscard]] py::dict get_state() const {
    py::dict result = common_fields();
    result["sweeps"] = state().sweeps;
    result["theta0"] = to_array(state().theta0);
    result["theta"] = to_array(state().theta);
    result["popularity"] = to_array(state().popularity);
    result["tokens"] = std::visit(
        [](const auto& sampler) { return join(sampler->state().tokens, std::identity{}); },
        sampler_);
    return result;
  }

  void set_state(const py::dict& given) {
    std::visit(
        [&](auto& sampler) {
          sampler->set_state(
              {.sweeps = given["sweeps"].cast<std::uint64_t>(),
               .gamma0 = given["gamma0"].cast<double>(),
               .c = given["c"].cast<double>(),
               .lambda = to_table(given["lambda"]),
               .theta0 = to_table(given["theta0"]),
               .theta = to_table(given["theta"]),
               .c0 = to_vector<double>(given["c0"]),
               .c_t = to_vector<double>(given["c_t"]),
               .feature_counts = split_into_blocks(
                   sampler->layout(), view(given["sizes"].cast<Array<gpdpfa::Factor>>()),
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
               .tokens = split_tokens(sampler->layout(),
                                      view(given["tokens"].cast<Array<gpdpfa::Token>>())),
               .factor_eta = to_table(given["factor_eta"]),
               .slopes = to_table(given["slopes"]),
               .slope_means = to_vector<double>(given["slope_means"]),
               .slope_precisions = to_vector<double>(given["slope_precisions"])});
        },
        sampler_);
  }

  // What is kept of a measured sweep.
  [[nodiscard]] py::dict get_draw() const {
    py::dict result = common_fields();
    result["strengths"] = strengths();
    std::visit(
        [&](const auto& sampler) {
          detail::require(!sampler->factor_totals().empty(), "no sweep has been made yet");
          result["log_likelihood"] = sampler->log_likelihood();
          result["totals"] = to_array(sampler->factor_totals().data(), state().lambda.columns());
        },
        sampler_);
    return result;
  }

 private:
  using Counts = gpdpfa::Sampler<gpdpfa::Poisson>;
  using Bursts = gpdpfa::Sampler<gpdpfa::NegativeBinomial>;
  using Binary = gpdpfa::Sampler<gpdpfa::Bernoulli>;

  [[nodiscard]] const gpdpfa::State& state() const {
    return *std::visit([](const auto& sampler) { return &sampler->draw(); }, sampler_);
  }

  [[nodiscard]] py::dict common_fields() const {
    const gpdpfa::State& now = state();
    py::dict result;
    result["gamma0"] = now.gamma0;
    result["c"] = now.c;
    result["eta"] = now.eta.value_or(prior_eta_);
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
    result["sizes"] = join(now.feature_counts, &gpdpfa::BlockCounts::sizes);
    result["factors"] = join(now.feature_counts, &gpdpfa::BlockCounts::factors);
    result["counts"] = join(now.feature_counts, &gpdpfa::BlockCounts::counts);
    return result;
  }

  // Without the effects. Under an innovation most are next to nothing, and would fill a file with
  // noise: what single precision rounds away, beside both one count and the step's largest, is
  // zero.
  [[nodiscard]] Array<float> strengths() const {
    [[maybe_unused]] const detail::FlushSubnormals flush;
    const auto theta = as_matrix(state().theta);
    const auto lambda = as_matrix(state().lambda).row(0).array();
    const std::vector<double>& exposure = *std::visit(
        [](const auto& sampler) { return &sampler->layout().data().exposure; }, sampler_);
    Array<float> result({theta.rows(), theta.cols()});
    float* out = result.mutable_data();
    for (std::size_t t = 0; t < exposure.size(); ++t, out += theta.cols()) {
      const auto row = theta.row(static_cast<Eigen::Index>(t)).array();
      // What one count is in an unobserved step, only a later call says.
      const double scale =
          exposure[t] > 0 ? std::min((row * lambda).maxCoeff(), 1 / exposure[t]) : 0;
      const double least = scale * std::numeric_limits<float>::epsilon();
      for (Eigen::Index k = 0; k < theta.cols(); ++k) {
        const double strength =
            std::min<double>(row[k] * lambda[k], std::numeric_limits<float>::max());
        out[k] = static_cast<float>(strength < least ? 0 : strength);
      }
    }
    return result;
  }

  // The sampler reads these in place.
  Array<std::int64_t> starts_;
  Array<std::int32_t> steps_;
  Array<std::int64_t> counts_;
  Array<float> coverage_;
  py::object add_over_shards_;
  double prior_eta_;
  std::variant<std::unique_ptr<Counts>, std::unique_ptr<Binary>, std::unique_ptr<Bursts>> sampler_;
};

inline void bind_sampler(py::module_& module) {
  using namespace py::literals;
  py::class_<AnySampler>(module, "Sampler", py::module_local())
      .def(py::init<py::handle, py::handle, std::uint64_t, std::uint64_t, std::size_t,
                    std::optional<double>, bool, std::uint64_t, py::object>(),
           "data"_a, "prior"_a, py::kw_only(), "seed"_a, "chain"_a = 0, "threads"_a = 0,
           "initial_level"_a = py::none(), "frozen"_a = false, "n_burnin"_a = 0,
           "add_over_shards"_a = py::none())
      .def("sweep", &AnySampler::sweep, "measure"_a = false)
      .def_property_readonly("sweeps", &AnySampler::sweeps)
      .def_property_readonly("is_collapsed", &AnySampler::is_collapsed)
      .def_property_readonly("log_likelihood", &AnySampler::log_likelihood)
      .def_property_readonly("n_latent", &AnySampler::n_latent)
      .def_property_readonly("is_warming_up", &AnySampler::is_warming_up)
      .def("set_burnin", &AnySampler::set_burnin)
      .def("get_state", &AnySampler::get_state)
      .def("set_state", &AnySampler::set_state)
      .def("get_draw", &AnySampler::get_draw);
  module.def("usable_threads", detail::usable_threads);
  module.def("block_starts", [](std::size_t n_features) {
    detail::require(n_features >= 1, "there must be at least one feature");
    const detail::Runs blocks = detail::feature_blocks(n_features);
    std::vector<std::size_t> starts(blocks.count() + 1);
    for (std::size_t block = 0; block < starts.size(); ++block) starts[block] = blocks.begin(block);
    return starts;
  });
}

}  // namespace bindings
