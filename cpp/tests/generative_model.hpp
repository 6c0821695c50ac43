// The model written forwards, from parameters to data. It shares no sampling code with the library.
#pragma once

#include "prior_draws.hpp"

namespace tests {

class GenerativeModel {
 public:
  explicit GenerativeModel(Scenario scenario)
      : scenario_(std::move(scenario)), blocks_(detail::feature_blocks(scenario_.n_features)) {}

  gpdpfa::State draw_parameters() { return draw_from_prior(rng_, scenario_); }

  // Draws new data given the state's counts, and leaves their counts in the state.
  Observations observe(gpdpfa::State& state) {
    const Latent latent = scenario_.is_thin ? draw_from_urns(state) : draw_from_loadings(state);
    Observations seen;
    const auto sizes = block_sizes(scenario_);
    gpdpfa::Table<std::int64_t> counts(std::reduce(sizes.begin(), sizes.end()), latent.columns());
    state.tokens.assign(blocks_.count(), {});
    for (std::size_t block = 0; block < blocks_.count(); ++block) {
      for (std::size_t v = blocks_.begin(block); v < blocks_.end(block); ++v) {
        observe_feature(state, v, latent, seen, counts, state.tokens[block]);
      }
    }
    if (!scenario_.is_thin) state.tokens.clear();
    state.feature_counts.clear();
    std::size_t row = 0;
    for (const std::size_t size : sizes) {
      gpdpfa::BlockCounts& block = state.feature_counts.emplace_back();
      for (std::size_t i = 0; i < size; ++i) block.append({counts[row++], counts.columns()});
    }
    return seen;
  }

  // New counts n[t, k], with no regard to their features.
  gpdpfa::Table<std::int64_t> observe_steps(const gpdpfa::State& state) {
    gpdpfa::Table<std::int64_t> counts(state.theta.rows(), state.theta.columns());
    for (std::size_t t = 0; t < counts.rows(); ++t) {
      for (std::size_t k = 0; k < counts.columns(); ++k)
        counts[t][k] = rng_.poisson(rate_of(state, t, k));
    }
    return counts;
  }

  // n[v, k] as a dense table.
  [[nodiscard]] gpdpfa::Table<double> counts_of(const gpdpfa::State& state) const {
    const auto sizes = block_sizes(scenario_);
    gpdpfa::Table<double> dense(std::reduce(sizes.begin(), sizes.end()), scenario_.prior.n_factors);
    std::size_t v = 0;
    for (const auto& block : state.feature_counts) {
      std::size_t i = 0;
      for (const std::size_t size : block.sizes) {
        for (const std::size_t end = i + size; i < end; ++i) {
          dense[v][block.factors[i]] = static_cast<double>(block.counts[i]);
        }
        ++v;
      }
    }
    return dense;
  }

  [[nodiscard]] double rate_of(const gpdpfa::State& state, std::size_t t, std::size_t k) const {
    double rate = scenario_.exposure[t] * state.lambda[0][k] * state.theta[t][k];
    for (const std::size_t row : rows_of(scenario_.covariates, t)) rate *= state.effects[row][k];
    for (std::size_t j = 0; j < scenario_.numeric.size(); ++j) {
      rate *= std::exp(state.slopes[j][k] * scenario_.numeric[j][t]);
    }
    return rate;
  }

  gpdpfa::Table<double> draw_loadings(const gpdpfa::State& state) {
    gpdpfa::Table<double> phi = counts_of(state);
    const std::vector<double> etas = detail::etas_of(scenario_.prior, state);
    std::size_t first = 0;
    for (const std::size_t size :
         scenario_.modes.empty() ? std::vector{phi.rows()} : block_sizes(scenario_)) {
      for (std::size_t k = 0; k < phi.columns(); ++k) {
        double peak = -1e300;  // In logarithms, since a small eta makes gammas underflow.
        for (std::size_t v = first; v < first + size; ++v) {
          const double shape = etas[k] + phi[v][k];
          phi[v][k] = std::log(rng_.gamma({shape + 1, 1})) - rng_.gamma({1, shape});
          peak = std::max(peak, phi[v][k]);
        }
        double sum = 0;
        for (std::size_t v = first; v < first + size; ++v)
          sum += phi[v][k] = std::exp(phi[v][k] - peak);
        for (std::size_t v = first; v < first + size; ++v) phi[v][k] /= sum;
      }
      first += size;
    }
    return phi;
  }

 private:
  using Latent = gpdpfa::Table<std::int64_t>;  // n[t, v, k], in the row v * steps + t

  // The rows that an item has in a table of stacked levels.
  static std::vector<std::size_t> rows_of(const std::vector<gpdpfa::Categories>& all,
                                          std::size_t item) {
    std::vector<std::size_t> rows;
    std::size_t first = 0;
    for (const auto& [n_levels, of] : all) {
      rows.push_back(first + static_cast<std::size_t>(of[item]));
      first += n_levels;
    }
    return rows;
  }

  // A feature's rows of the loadings.
  [[nodiscard]] std::vector<std::size_t> loading_rows(std::size_t v) const {
    auto rows = scenario_.modes.empty() ? std::vector{v} : rows_of(scenario_.modes, v);
    if (scenario_.undirected) rows[1] -= scenario_.modes[0].n_levels;
    return rows;
  }

  Latent draw_from_loadings(const gpdpfa::State& state) {
    const auto phi = draw_loadings(state);
    const std::size_t n_steps = scenario_.exposure.size();
    Latent latent(scenario_.n_features * n_steps, phi.columns());
    for (std::size_t v = 0; v < scenario_.n_features; ++v) {
      const auto rows = loading_rows(v);
      const double ways = scenario_.undirected && rows[0] != rows[1] ? 2 : 1;
      for (std::size_t t = 0; t < n_steps; ++t) {
        for (std::size_t k = 0; k < phi.columns(); ++k) {
          double rate = ways * rate_of(state, t, k);
          for (const std::size_t row : rows) rate *= phi[row][k];
          latent[v * n_steps + t][k] = rng_.poisson(rate);
        }
      }
    }
    return latent;
  }

  // The same distribution by Polya's urn, which costs the counts and not the features.
  Latent draw_from_urns(const gpdpfa::State& state) {
    const std::size_t n_steps = scenario_.exposure.size();
    const std::vector<double> etas = detail::etas_of(scenario_.prior, state);
    std::vector<std::vector<std::size_t>> urns(scenario_.prior.n_factors);  // Features, as balls
    for (std::size_t block = 0; block < blocks_.count() && !state.feature_counts.empty(); ++block) {
      detail::for_each_count(state.feature_counts[block], [&](std::size_t v, auto k, auto count) {
        urns[k].insert(urns[k].end(), count, blocks_.begin(block) + v);
      });
    }
    Latent latent(scenario_.n_features * n_steps, urns.size());
    for (std::size_t k = 0; k < urns.size(); ++k) {
      const double mass = etas[k] * static_cast<double>(scenario_.n_features);
      for (std::size_t t = 0; t < n_steps; ++t) {
        for (std::int64_t left = rng_.poisson(rate_of(state, t, k)); left > 0; --left) {
          const auto balls = static_cast<double>(urns[k].size());
          const double u = std::uniform_real_distribution<>(0, balls + mass)(rng_.engine());
          const std::size_t v = u < balls ? urns[k][static_cast<std::size_t>(u)]
                                          : rng_.engine()() % scenario_.n_features;
          urns[k].push_back(v);
          ++latent[v * n_steps + t][k];
        }
      }
    }
    return latent;
  }

  // A cell's counts in random order. Of a burst, the first to come bears its factor.
  void add_tokens(std::vector<gpdpfa::Factor> factors, const std::vector<std::int64_t>& burst_sizes,
                  std::vector<gpdpfa::Token>& tokens) {
    std::vector<std::size_t> order;
    for (std::size_t i = 0; i < factors.size(); ++i) {
      order.insert(order.end(), burst_sizes.empty() ? 1 : burst_sizes[i], i);
    }
    std::ranges::shuffle(order, rng_.engine());
    for (const std::size_t i : order)
      tokens.push_back(std::exchange(factors[i], detail::no_factor));
    if (order.empty()) tokens.push_back(detail::no_factor);
    tokens.back() |= detail::ends_cell;
  }

  void observe_feature(const gpdpfa::State& state, std::size_t v, const Latent& latent,
                       Observations& seen, gpdpfa::Table<std::int64_t>& counts,
                       std::vector<gpdpfa::Token>& tokens) {
    const auto rows = loading_rows(v);
    for (std::size_t t = 0; t < scenario_.exposure.size(); ++t) {
      std::vector<gpdpfa::Factor> factors;  // Of the latent counts
      std::int64_t count = 0;
      for (std::size_t k = 0; k < latent.columns(); ++k) {
        const std::int64_t part = latent[v * scenario_.exposure.size() + t][k];
        if (part == 0) continue;
        for (const std::size_t row : rows) counts[row][k] += part;
        count += part;
        if (scenario_.is_thin) factors.insert(factors.end(), part, static_cast<gpdpfa::Factor>(k));
      }
      const float part = scenario_.partly_seen.contains({t, v}) ? 0.25 : 1;
      if (part < 1) {
        count = rng_.binomial(count, part);
        seen.add(t, gpdpfa::missing_count, 1 - part);
      }
      const bool is_missing = scenario_.missing.contains({t, v});
      std::vector<std::int64_t> sizes;  // Of the bursts, where tokens need them
      if (scenario_.bursts && !is_missing && count > 0) {
        std::int64_t size = 1;
        for (const std::int64_t n : rng_.draw_burst_sizes(count, state.log_dispersions[v])) {
          count += n * (size - 1);
          if (scenario_.is_thin) sizes.insert(sizes.end(), n, size);
          ++size;
        }
        std::ranges::shuffle(sizes, rng_.engine());
      }
      if (scenario_.is_thin && (count > 0 || is_missing)) add_tokens(factors, sizes, tokens);
      if (scenario_.binary) count = std::min<std::int64_t>(count, 1);
      if (is_missing) count = gpdpfa::missing_count;
      seen.add(t, count, part);
    }
    seen.starts.push_back(std::ssize(seen.steps));
    if (scenario_.partly_seen.empty()) seen.coverage.clear();
  }

  Scenario scenario_;
  detail::Runs blocks_;
  PlainVariates rng_{seed(2015)};
};

}  // namespace tests
