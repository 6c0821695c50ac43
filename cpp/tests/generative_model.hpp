// The model written forwards with <random>. It shares no sampling code with the library.
#pragma once

#include <random>
#include <set>

#include "gpdpfa/detail/model/derived.hpp"
#include "harness.hpp"

namespace tests {

struct Scenario {
  std::string name;
  // Priors with light tails keep the simulated counts within reach.
  gpdpfa::Prior prior{
      .n_factors = 2, .eta = 0.5, .theta_start = 1.5, .hyper = {6, 5}, .spread = {12, 32}};
  bool binary = false;
  bool bursts = false;
  bool in_double = false;
  bool is_thin = false;  // The sampler must then take the collapsed route.
  std::size_t n_features = 2;
  std::vector<double> exposure{1, 1, 1};
  std::vector<std::size_t> lengths{3};
  std::set<std::pair<std::size_t, std::size_t>> missing{};  // Step and feature
  std::set<std::pair<std::size_t, std::size_t>> partly_seen{};
  std::vector<gpdpfa::Categories> covariates{};
  std::vector<gpdpfa::Categories> modes{};  // With every combination among the features
  bool undirected = false;
  std::vector<std::vector<double>> numeric{};
};

struct Observations {
  std::vector<std::int64_t> starts{0};
  std::vector<std::int32_t> steps;
  std::vector<std::int64_t> counts;
  std::vector<float> coverage{};

  void add(std::size_t step, std::int64_t count, float part) {
    if (count == 0) return;
    steps.push_back(static_cast<std::int32_t>(step));
    counts.push_back(count);
    coverage.push_back(part);
  }
};

// SplitMix64 (Steele, Lea and Flood 2014). The Mersenne twister would take a tenth of the tests'
// time.
class Engine {
 public:
  using result_type = std::uint64_t;

  explicit Engine(std::uint64_t seed) : counter_(detail::scramble(seed)) {}
  static constexpr result_type min() { return 0; }
  static constexpr result_type max() { return ~result_type{0}; }
  result_type operator()() { return detail::scramble(counter_ += detail::golden_ratio_bits); }

 private:
  std::uint64_t counter_;
};

class GenerativeModel {
 public:
  explicit GenerativeModel(Scenario scenario)
      : scenario_(std::move(scenario)), blocks_(detail::feature_blocks(scenario_.n_features)) {}

  // With no counts yet, so that observe() draws the loadings from their prior.
  gpdpfa::State draw_parameters() {
    const gpdpfa::Prior& prior = scenario_.prior;
    const std::size_t n_factors = prior.n_factors;
    gpdpfa::State state;
    state.lambda = {1, n_factors};
    state.theta0 = {scenario_.lengths.size(), n_factors};
    state.theta = {scenario_.exposure.size(), n_factors};
    if (!prior.lambda_prior && !prior.fixed_lambda) {
      state.gamma0 = gamma(prior.hyper);
      state.c = gamma(prior.hyper);
    }
    const gpdpfa::GammaPrior process{state.gamma0 / static_cast<double>(n_factors), state.c};
    for (std::size_t k = 0; k < n_factors; ++k) {
      state.lambda[0][k] = prior.fixed_lambda.value_or(gamma(prior.lambda_prior.value_or(process)));
    }
    if (prior.transitions) draw_transitions(state);
    if (prior.learn_eta) {
      const auto sizes = block_sizes();
      const double least = detail::initial_eta(std::reduce(sizes.begin(), sizes.end()), prior);
      if (prior.eta_per_factor) {
        state.factor_eta = {1, n_factors};
        std::generate_n(state.factor_eta[0], n_factors,
                        [&] { return least + gamma({1, 1 / prior.eta}); });
      } else {
        state.eta = (scenario_.binary ? least : 0) + gamma({1, 1 / prior.eta});
      }
    }
    draw_options(state);
    draw_slopes(state);
    for (const std::size_t length : scenario_.lengths) draw_sequence(length, state);
    return state;
  }

  // Draws new data given the state's counts, and leaves their counts in the state.
  Observations observe(gpdpfa::State& state) {
    const Latent latent = scenario_.is_thin ? draw_from_urns(state) : draw_from_loadings(state);
    Observations seen;
    const auto sizes = block_sizes();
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
        counts[t][k] = poisson(rate_of(state, t, k));
    }
    return counts;
  }

  // n[v, k] as a dense table.
  [[nodiscard]] gpdpfa::Table<double> counts_of(const gpdpfa::State& state) const {
    const auto sizes = block_sizes();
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

 private:
  using Latent = gpdpfa::Table<std::int64_t>;  // n[t, v, k], in the row v * steps + t

  double gamma(gpdpfa::GammaPrior p) {
    return p.shape > 0 ? gammas_(engine_, std::gamma_distribution<>::param_type(p.shape)) / p.rate
                       : 0;
  }

  std::int64_t poisson(double rate) {
    return rate > 0 ? std::poisson_distribution<std::int64_t>(rate)(engine_) : 0;
  }

  // Among `n` bursts of logarithmic size, how many have the size 1, 2 and so on.
  std::vector<std::int64_t> draw_burst_sizes(std::int64_t n, double q) {
    const double p = -std::expm1(-q);
    std::vector<std::int64_t> by_size;
    double power = 1;
    for (double tail = q; n > 0; n -= by_size.back()) {
      power *= p;
      const double term = power / static_cast<double>(by_size.size() + 1);
      by_size.push_back(binomial(n, term < tail ? term / tail : 1));
      tail -= term;
    }
    return by_size;
  }

  std::int64_t binomial(std::int64_t n, double chance) {
    if (n > 20) return std::binomial_distribution<std::int64_t>(n, chance)(engine_);
    std::int64_t hits = 0;
    for (std::bernoulli_distribution hit(chance); n > 0; --n) hits += hit(engine_) ? 1 : 0;
    return hits;
  }

  [[nodiscard]] std::vector<std::size_t> block_sizes() const {
    std::vector<std::size_t> sizes;
    sizes.reserve(scenario_.modes.size() + blocks_.count());
    for (const auto& mode : scenario_.modes) sizes.push_back(mode.n_levels);
    if (scenario_.undirected) sizes.pop_back();
    for (std::size_t i = 0; scenario_.modes.empty() && i < blocks_.count(); ++i) {
      sizes.push_back(blocks_.length(i));
    }
    return sizes;
  }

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

  [[nodiscard]] double rate_of(const gpdpfa::State& state, std::size_t t, std::size_t k) const {
    double rate = scenario_.exposure[t] * state.lambda[0][k] * state.theta[t][k];
    for (const std::size_t row : rows_of(scenario_.covariates, t)) rate *= state.effects[row][k];
    for (std::size_t j = 0; j < scenario_.numeric.size(); ++j) {
      rate *= std::exp(state.slopes[j][k] * scenario_.numeric[j][t]);
    }
    return rate;
  }

  void draw_transitions(gpdpfa::State& state) {
    const std::size_t n_factors = scenario_.prior.n_factors;
    state.popularity = std::exchange(state.lambda, {1, n_factors, gamma(scenario_.prior.hyper)});
    state.transitions = {n_factors, n_factors};
    for (std::size_t j = 0; j < n_factors; ++j) {
      const std::span row(state.transitions[j], n_factors);
      for (std::size_t k = 0; k < n_factors; ++k)
        row[k] = gamma({state.popularity[0][k] + (j == k ? 1 : 0), 1});
      const double sum = std::reduce(row.begin(), row.end());
      for (double& chance : row) chance /= sum;
    }
  }

  void draw_options(gpdpfa::State& state) {
    const gpdpfa::Prior& prior = scenario_.prior;
    std::vector<double> shapes;  // By row of the effects
    for (const auto& covariate : scenario_.covariates) {
      state.effect_shapes.push_back(std::pow(gamma(prior.spread), -2));
      shapes.insert(shapes.end(), covariate.n_levels, state.effect_shapes.back());
    }
    state.effects = {shapes.size(), prior.n_factors};
    for (std::size_t row = 0; row < shapes.size(); ++row) {
      std::generate_n(state.effects[row], prior.n_factors,
                      [&] { return gamma({shapes[row], shapes[row]}); });
    }
    if (prior.dynamics == gpdpfa::Dynamics::pooled) {
      state.pool_shape = std::pow(gamma(prior.spread), -2);
      state.pool_mean = gamma(prior.hyper);
    }
    for (std::size_t v = 0; scenario_.bursts && v < scenario_.n_features; ++v) {
      state.log_dispersions.push_back(gamma({1, 3}));
    }
  }

  void draw_slopes(gpdpfa::State& state) {
    state.slopes = {scenario_.numeric.size(), scenario_.prior.n_factors};
    for (std::size_t j = 0; j < state.slopes.rows(); ++j) {
      const double mean = std::normal_distribution<>()(engine_);
      const double deviation = gamma(scenario_.prior.spread);
      state.slope_means.push_back(mean);
      state.slope_precisions.push_back(std::pow(deviation, -2));
      std::generate_n(state.slopes[j], state.slopes.columns(),
                      [&] { return std::normal_distribution<>(mean, deviation)(engine_); });
    }
  }

  void draw_sequence(std::size_t length, gpdpfa::State& state) {
    using gpdpfa::Dynamics;
    const gpdpfa::Prior& prior = scenario_.prior;
    double* previous = state.theta0[state.c0.size()];
    state.c0.push_back(gamma(prior.start_rate.value_or(prior.hyper)));
    for (std::size_t k = 0; k < prior.n_factors; ++k) {
      previous[k] = gamma({prior.theta_start, state.c0.back()});
    }
    const double shared = gamma(prior.hyper);
    const gpdpfa::GammaPrior pooled{state.pool_shape, state.pool_shape / state.pool_mean};
    const gpdpfa::GammaPrior own = prior.dynamics == Dynamics::pooled ? pooled : prior.hyper;
    const std::size_t end = state.c_t.size() + length;
    for (std::size_t t = state.c_t.size(); t < end; ++t) {
      state.c_t.push_back(prior.dynamics == Dynamics::shared ? shared : gamma(own));
      const auto rest = std::span(scenario_.exposure).subspan(t, end - t);
      const bool forecast = std::ranges::max(rest) == 0;
      for (std::size_t k = 0; k < prior.n_factors; ++k) {
        double inherited = prior.transitions ? 0 : previous[k];
        for (std::size_t j = 0; j < state.transitions.rows(); ++j)
          inherited += previous[j] * state.transitions[j][k];
        if (prior.dynamics == Dynamics::independent) {
          state.theta[t][k] = gamma({prior.theta_start, state.c_t[t]});
        } else {
          state.theta[t][k] = forecast ? gamma({inherited, 1})
                                       : gamma({inherited + prior.innovation, state.c_t[t]});
        }
      }
      previous = state.theta[t];
    }
  }

  gpdpfa::Table<double> draw_loadings(const gpdpfa::State& state) {
    gpdpfa::Table<double> phi = counts_of(state);
    const std::vector<double> etas = detail::etas_of(scenario_.prior, state);
    std::size_t first = 0;
    for (const std::size_t size :
         scenario_.modes.empty() ? std::vector{phi.rows()} : block_sizes()) {
      for (std::size_t k = 0; k < phi.columns(); ++k) {
        double peak = -1e300;  // In logarithms, since a small eta makes gammas underflow.
        for (std::size_t v = first; v < first + size; ++v) {
          const double shape = etas[k] + phi[v][k];
          phi[v][k] = std::log(gamma({shape + 1, 1})) - gamma({1, shape});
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
          latent[v * n_steps + t][k] = poisson(rate);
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
        for (std::int64_t left = poisson(rate_of(state, t, k)); left > 0; --left) {
          const auto balls = static_cast<double>(urns[k].size());
          const double u = std::uniform_real_distribution<>(0, balls + mass)(engine_);
          const std::size_t v =
              u < balls ? urns[k][static_cast<std::size_t>(u)] : engine_() % scenario_.n_features;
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
    std::ranges::shuffle(order, engine_);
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
        count = binomial(count, part);
        seen.add(t, gpdpfa::missing_count, 1 - part);
      }
      const bool is_missing = scenario_.missing.contains({t, v});
      std::vector<std::int64_t> sizes;  // Of the bursts, where tokens need them
      if (scenario_.bursts && !is_missing && count > 0) {
        std::int64_t size = 1;
        for (const std::int64_t n : draw_burst_sizes(count, state.log_dispersions[v])) {
          count += n * (size - 1);
          if (scenario_.is_thin) sizes.insert(sizes.end(), n, size);
          ++size;
        }
        std::ranges::shuffle(sizes, engine_);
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
  Engine engine_{seed(2015)};
  std::gamma_distribution<> gammas_;  // It keeps a spare normal variate.
};

}  // namespace tests
