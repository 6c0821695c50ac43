// The layer of rows written forwards: from a step's shapes to psi, and from psi to counts.
#pragma once

#include "generative_model.hpp"
#include "gpdpfa/row_sampler.hpp"

namespace tests {

struct SeenRows {
  std::vector<std::int64_t> starts{0};
  std::vector<std::int32_t> features{};
  std::vector<std::int64_t> counts{};
  std::vector<std::int32_t> steps{};

  void add(std::size_t feature, std::int64_t count) {
    features.push_back(static_cast<std::int32_t>(feature));
    counts.push_back(count);
  }
  void end_row(std::int32_t step) {
    starts.push_back(std::ssize(features));
    steps.push_back(step);
  }
  [[nodiscard]] gpdpfa::Rows view() const { return {starts, features, counts, steps}; }
};

// The scenario's steps, without cells.
inline gpdpfa::Data steps_of(const Scenario& scenario) {
  gpdpfa::Data steps = data_of(scenario, {});
  steps.column_starts = {};
  return steps;
}

// Calls `run` with the `std::type_identity` of the scenario's sampler.
inline void with_row_sampler_type(const Scenario& scenario, auto run) {
  using gpdpfa::RowSampler;
  if (scenario.binary) return run(std::type_identity<RowSampler<gpdpfa::Bernoulli>>{});
  if (scenario.in_double) return run(std::type_identity<RowSampler<gpdpfa::Poisson, double>>{});
  run(std::type_identity<RowSampler<gpdpfa::Poisson>>{});
}

class GenerativeRows {
 public:
  explicit GenerativeRows(const Scenario& scenario) : scenario_(scenario), steps_(scenario) {}

  [[nodiscard]] GenerativeModel& steps() { return steps_; }

  // Draws new rows given the state's counts, and leaves their counts and clusters in the state.
  SeenRows observe(gpdpfa::RowState& state) {
    const gpdpfa::Table<double> phi = steps_.draw_loadings(state.rows);
    Latent all(phi.rows(), phi.columns());
    SeenRows seen;
    state.clusters.clear();
    for (const std::int32_t t : scenario_.row_steps) {
      const Latent own = draw_row(state.rows, static_cast<std::size_t>(t), phi);
      std::ranges::transform(all.cells(), own.cells(), all.cells().begin(), std::plus{});
      record(own, seen, state.clusters);
      seen.end_row(t);
    }
    state.rows.feature_counts.clear();
    std::size_t v = 0;
    for (const std::size_t size : block_sizes(scenario_)) {
      gpdpfa::BlockCounts& block = state.rows.feature_counts.emplace_back();
      for (std::size_t i = 0; i < size; ++i) block.append({all[v++], all.columns()});
    }
    return seen;
  }

 private:
  using Latent = gpdpfa::Table<std::int64_t>;  // Features x factors

  Latent draw_row(const gpdpfa::State& state, std::size_t t, const gpdpfa::Table<double>& phi) {
    const auto [a, b] = scenario_.prior.row_size;
    const double odds = rng_.gamma({a, 1}) / rng_.gamma({b, 1});
    Latent latent(phi.rows(), phi.columns());
    for (std::size_t k = 0; k < phi.columns(); ++k) {
      const double psi = odds * rng_.gamma({steps_.rate_of(state, t, k), 1});
      for (std::size_t v = 0; v < phi.rows(); ++v) latent[v][k] = rng_.poisson(psi * phi[v][k]);
    }
    return latent;
  }

  void record(const Latent& latent, SeenRows& seen, std::vector<gpdpfa::Cluster>& clusters) {
    std::vector<std::int64_t> by_factor(latent.columns());
    std::vector<std::size_t> present;
    for (std::size_t v = 0; v < latent.rows(); ++v) {
      const std::int64_t count = std::reduce(latent[v], latent[v] + latent.columns());
      if (count == 0) continue;
      present.push_back(v);
      seen.add(v, scenario_.binary ? 1 : count);
      for (std::size_t k = 0; k < by_factor.size(); ++k) by_factor[k] += latent[v][k];
    }
    const std::int64_t total = std::reduce(by_factor.begin(), by_factor.end());
    if (!scenario_.binary && detail::is_heavy(total, std::ssize(present))) {
      return add_slot(by_factor, clusters);
    }
    for (const std::size_t v : present) {
      const std::span cell(latent[v], latent.columns());
      scenario_.binary ? add_slot(cell, clusters) : add_slot_for_each_count(cell, clusters);
    }
  }

  static void add_slot(std::span<const std::int64_t> by_factor,
                       std::vector<gpdpfa::Cluster>& clusters) {
    for (std::int64_t k = 0; k < std::ssize(by_factor); ++k) {
      for (auto left = by_factor[static_cast<std::size_t>(k)]; left > 0;
           left -= detail::largest_cluster) {
        clusters.push_back(
            detail::make_cluster(k, std::min<std::int64_t>(left, detail::largest_cluster), false));
      }
    }
    clusters.back() |= detail::ends_cell;
  }

  void add_slot_for_each_count(std::span<const std::int64_t> by_factor,
                               std::vector<gpdpfa::Cluster>& clusters) {
    const auto first = std::ssize(clusters);
    for (std::size_t k = 0; k < by_factor.size(); ++k) {
      clusters.insert(clusters.end(), static_cast<std::size_t>(by_factor[k]),
                      detail::make_cluster(static_cast<std::int64_t>(k), 1, true));
    }
    std::shuffle(clusters.begin() + first, clusters.end(), rng_.engine());
  }

  Scenario scenario_;
  GenerativeModel steps_;
  PlainVariates rng_{seed(2027)};
};

}  // namespace tests
