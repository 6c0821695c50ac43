// The sampler, with its model and likelihood chosen at run time.
#pragma once

#include <pybind11/stl.h>

#include <map>
#include <memory>
#include <string>
#include <variant>

#include "states.hpp"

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

// The arrays that a `gpdpfa::Rows` views.
class RowArrays {
 public:
  explicit RowArrays(py::handle rows)
      : starts_(rows.attr("X").attr("indptr")),
        features_(rows.attr("X").attr("indices")),
        counts_(rows.attr("X").attr("data")),
        steps_(rows.attr("steps")) {}

  [[nodiscard]] gpdpfa::Rows rows() const {
    return {view(starts_), view(features_), view(counts_), view(steps_)};
  }

 private:
  Array<std::int64_t> starts_;
  Array<std::int32_t> features_;
  Array<std::int64_t> counts_;
  Array<std::int32_t> steps_;
};

class AnySampler {
 public:
  AnySampler(py::handle data, py::handle prior, std::uint64_t seed, std::uint64_t chain,
             std::size_t threads, std::optional<double> initial_level, bool frozen,
             std::uint64_t n_burnin, py::object shards)
      : starts_(data.attr("starts")),
        steps_(data.attr("steps")),
        counts_(data.attr("counts")),
        coverage_(data.attr("coverage")),
        shards_(std::move(shards)),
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
    if (!shards_.is_none()) {
      const auto add = [this]<class T>(std::span<T> values) {
        const py::gil_scoped_acquire python;
        shards_.attr("add")(Array<T>(std::ssize(values), values.data(), py::none()));
      };
      options.exchange = {add, add};
      options.rank = shards_.attr("rank").cast<std::size_t>();
      options.n_ranks = shards_.attr("size").cast<std::size_t>();
    }
    const auto likelihood = prior.attr("likelihood").cast<std::string>();
    if (const py::object rows = data.attr("rows"); !rows.is_none()) {
      const gpdpfa::Rows own = rows_.emplace(rows).rows();
      detail::require(likelihood != "negative_binomial", "rows take counts or ones");
      if (likelihood == "bernoulli") {
        sampler_ = std::make_unique<BinaryRows>(cells, own, to_prior(prior), std::move(options));
      } else {
        sampler_ = std::make_unique<CountRows>(cells, own, to_prior(prior), std::move(options));
      }
    } else if (likelihood == "negative_binomial") {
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
    const auto ask = [](const auto& sampler) {
      if constexpr (requires { sampler->is_collapsed(); }) return sampler->is_collapsed();
      return false;
    };
    return std::visit(ask, sampler_);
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

  [[nodiscard]] std::uint64_t sweeps() const {
    return std::visit([](const auto& sampler) { return sampler->draw().sweeps; }, sampler_);
  }

  [[nodiscard]] py::dict get_state() const {
    return std::visit([&](const auto& sampler) { return to_dict(sampler->state(), prior_eta_); },
                      sampler_);
  }

  void set_state(const py::dict& given) {
    std::visit([&](auto& sampler) { bindings::set_state(*sampler, given); }, sampler_);
  }

  // What is kept of a measured sweep.
  [[nodiscard]] py::dict get_draw() {
    return std::visit([&](auto& sampler) { return draw_of(*sampler, prior_eta_); }, sampler_);
  }

 private:
  using Counts = gpdpfa::Sampler<gpdpfa::Poisson>;
  using Bursts = gpdpfa::Sampler<gpdpfa::NegativeBinomial>;
  using Binary = gpdpfa::Sampler<gpdpfa::Bernoulli>;
  using CountRows = gpdpfa::RowSampler<gpdpfa::Poisson>;
  using BinaryRows = gpdpfa::RowSampler<gpdpfa::Bernoulli>;

  // The sampler reads these in place.
  Array<std::int64_t> starts_;
  Array<std::int32_t> steps_;
  Array<std::int64_t> counts_;
  Array<float> coverage_;
  std::optional<RowArrays> rows_;
  py::object shards_;
  double prior_eta_;
  std::variant<std::unique_ptr<Counts>, std::unique_ptr<Binary>, std::unique_ptr<Bursts>,
               std::unique_ptr<CountRows>, std::unique_ptr<BinaryRows>>
      sampler_;
};

inline void bind_sampler(py::module_& module) {
  using namespace py::literals;
  py::class_<AnySampler>(module, "Sampler", py::module_local())
      .def(py::init<py::handle, py::handle, std::uint64_t, std::uint64_t, std::size_t,
                    std::optional<double>, bool, std::uint64_t, py::object>(),
           "data"_a, "prior"_a, py::kw_only(), "seed"_a, "chain"_a = 0, "threads"_a = 0,
           "initial_level"_a = py::none(), "frozen"_a = false, "n_burnin"_a = 0,
           "shards"_a = py::none())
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
