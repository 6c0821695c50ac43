// Factors that lead to each other (Schein, Zhou and Wallach 2016):
//   theta[t, k] ~ Gam(sum over j of theta[t - 1, j] Pi[j, k] + innovation, c_t)
//   Pi[j] ~ Dirichlet(popularity, plus 1 for j itself)
// Pi is conjugate because the backward message is the same for all factors, which needs one
// lambda. The gamma process moves to the popularity, so spare factors still empty.
#pragma once

#include <vector>

#include "gpdpfa/detail/dynamics/gamma_chain.hpp"
#include "gpdpfa/detail/dynamics/inheritance.hpp"
#include "gpdpfa/detail/updates/hyperparameters.hpp"

namespace gpdpfa::detail {

// out = theta Pi, padding included. The empty factors come last, and are skipped.
inline void advance(const double* theta, const Table<double>& transitions, double* out) {
  std::size_t used = transitions.rows();
  while (used > 1 && theta[used - 1] == 0) --used;
  for (std::size_t k = 0; k < transitions.stride(); k += simd::lanes<double>) {
    // Two sums, so that an addition need not wait for the one before.
    simd::Doubles even{};
    simd::Doubles odd{};
    for (std::size_t j = 0; j + 1 < used; j += 2) {
      even += theta[j] * simd::load(transitions[j] + k);
      odd += theta[j + 1] * simd::load(transitions[j + 1] + k);
    }
    if (used % 2 == 1) even += theta[used - 1] * simd::load(transitions[used - 1] + k);
    simd::store(out + k, even + odd);
  }
}

class Transitions {
 public:
  // Theta is integrated out between the two passes, and its table holds the customers.
  void draw(const ChainRequest& request, Key key, std::size_t threads, State& state) {
    const std::size_t n_factors = request.prior.n_factors;
    const std::size_t n_sequences = request.layout.sequences().size();
    into_ = {n_factors, n_factors};
    for (std::size_t j = 0; j < n_factors; ++j) {
      for (std::size_t k = 0; k < n_factors; ++k)
        into_[k][j] = static_cast<float>(state.transitions[j][k]);
    }
    links_.assign(threads, {n_factors, n_factors});
    rates_.resize(request.layout.n_steps());
    parallel_for(n_sequences, threads, [&](std::size_t i, std::size_t thread) {
      Stream rng(key / 0 / i);
      draw_tables_backward(rng, request, i, links_[thread], state);
    });
    if (!request.frozen) {
      for (std::size_t i = 1; i < links_.size(); ++i) {
        std::ranges::transform(links_[0].cells(), links_[i].cells(), links_[0][0], std::plus{});
      }
      Stream rng(key / 1);
      draw_popularity(rng, request.prior, state);
      draw_matrix(rng, state);
    }
    parallel_for(n_sequences, threads, [&](std::size_t i, std::size_t) {
      Stream rng(key / 2 / i);
      draw_theta_forward(rng, request, i, state);
    });
  }

  // As `Rescaling`, for the one lambda. The chains must be drawn next.
  static void rescale(Stream& rng, const Layout& layout, const Prior& prior, State& state) {
    const double narrowest = 1 / std::sqrt(static_cast<double>(layout.n_steps() * prior.n_factors));
    const GammaPrior lambda_prior = prior.lambda_prior.value_or(prior.hyper);
    const double lambda = state.lambda[0][0];
    const double s = walk(rng, 1, narrowest, 1, [&](double by) {
      return log_density(layout, prior, state, by) - lambda_prior.shape * std::log(by) -
             lambda_prior.rate * lambda / by;
    });
    for (double& value : state.lambda.cells()) value /= s;
    for (double& value : state.theta0.cells()) value *= s;
    for (double& value : state.theta.cells()) value *= s;
  }

 private:
  static constexpr std::size_t width = simd::lanes<double>;

  // Of ln(theta), once it is multiplied.
  static double log_density(const Layout& layout, const Prior& prior, const State& state,
                            double by) {
    simd::Array<double> shapes(state.theta.stride());
    simd::Doubles sum{};
    for (std::size_t i = 0; i < layout.sequences().size(); ++i) {
      const Sequence steps = layout.sequences()[i];
      sum[0] += static_cast<double>(prior.n_factors) * prior.theta_start * std::log(by) -
                state.c0[i] * by * row_sum(state.theta0, i);
      for (std::size_t t = steps.begin; t < steps.observed_end; ++t) {
        advance(t == steps.begin ? state.theta0[i] : state.theta[t - 1], state.transitions,
                shapes.data());
        for (std::size_t k = 0; k < shapes.size(); k += width) {
          sum += log_gamma_density(by * simd::load(&shapes[k]) + each(prior.innovation, prior, k),
                                   by * state.c_t[t] * simd::load(state.theta[t] + k));
        }
      }
    }
    return simd::sum(sum);
  }

  // `links` counts the tables that each factor, by row, got from each factor before it.
  void draw_tables_backward(Stream& rng, const ChainRequest& request, std::size_t sequence,
                            Table<double>& links, State& state) {
    const Prior& prior = request.prior;
    const Sequence steps = request.layout.sequences()[sequence];
    const std::size_t stride = state.theta.stride();
    simd::Array<double> passed(stride);
    simd::Array<double> tables(stride);
    simd::Array<double> inherited(stride);
    RowDraws draws(rng);
    Inheritance inheritance(into_, links);
    double pull = 0;
    for (std::size_t t = steps.observed_end; t-- > steps.begin;) {
      const double evidence =
          request.kept * request.layout.data().exposure[t] * state.lambda[0][0] + pull;
      rates_[t] = state.c_t[t] + evidence;
      pull = std::log1p(evidence / state.c_t[t]);
      double* customers = state.theta[t];
      for (std::size_t k = 0; k < stride; k += width) {
        simd::store(customers + k, simd::load(&passed[k]) + take_counts(request.counts[t] + k));
      }
      std::copy_n(customers, stride, tables.begin());
      const double* previous = t == steps.begin ? state.theta0[sequence] : state.theta[t - 1];
      advance(previous, state.transitions, inherited.data());
      draws.tables(tables, inherited.data(), prior.innovation);
      inheritance.pass_back(rng, tables, previous, passed);
    }
    if (request.frozen) return;
    Ingredients<double> source(rng);
    for (std::size_t k = 0; k < stride; k += width) {
      const auto shape = each(prior.theta_start, prior, k) + simd::load(&passed[k]);
      simd::store(state.theta0[sequence] + k, gamma(source, shape) / (state.c0[sequence] + pull));
    }
  }

  // With Pi integrated out, a row's links are negative binomial given one beta variate.
  void draw_popularity(Stream& rng, const Prior& prior, State& state) const {
    const Table<double>& links = links_[0];
    double* popularity = state.popularity[0];
    const double mass = 1 + row_sum(state.popularity, 0);
    std::vector<std::int64_t> tables(links.stride());
    double pull = 0;
    for (std::size_t j = 0; j < links.rows(); ++j) {
      double outgoing = 0;
      for (std::size_t k = 0; k < links.rows(); ++k) {
        if (links[k][j] == 0) continue;
        outgoing += links[k][j];
        const double shape = popularity[k] + (j == k ? 1 : 0);
        const std::int64_t opened = crt(rng, static_cast<std::int64_t>(links[k][j]), shape);
        tables[k] += j == k ? binomial(rng, opened, popularity[k] / shape) : opened;
      }
      if (outgoing > 0) pull += std::log1p(gamma(rng, outgoing) / gamma(rng, mass));
    }
    const std::vector<double> pulls(links.stride(), pull);
    draw_gamma0(rng, prior, tables, pulls, state);
    draw_lambda(rng, process_prior(prior, state), tables, pulls, state.popularity);
    draw_c(rng, prior, state.popularity, state);
  }

  void draw_matrix(Stream& rng, State& state) const {
    RowDraws draws(rng);
    Table<double>& matrix = state.transitions;
    for (std::size_t j = 0; j < matrix.rows(); ++j) {
      double* row = matrix[j];
      for (std::size_t k = 0; k < matrix.rows(); ++k) {
        row[k] = state.popularity[0][k] + links_[0][k][j] + (j == k ? 1 : 0);
      }
      draws.gammas({row, matrix.stride()});
      const double inverse = 1 / row_sum(matrix, j);
      for (std::size_t k = 0; k < matrix.rows(); ++k) row[k] *= inverse;
    }
  }

  void draw_theta_forward(Stream& rng, const ChainRequest& request, std::size_t sequence,
                          State& state) const {
    const Sequence steps = request.layout.sequences()[sequence];
    RowDraws draws(rng);
    simd::Array<double> shapes(state.theta.stride());
    for (std::size_t t = steps.begin; t < steps.end; ++t) {
      advance(t == steps.begin ? state.theta0[sequence] : state.theta[t - 1], state.transitions,
              shapes.data());
      // As in the plain chain, the steps after the last observation hold the level.
      const bool is_seen = t < steps.observed_end;
      for (std::size_t k = 0; is_seen && k < request.prior.n_factors; ++k) {
        shapes[k] += request.prior.innovation + state.theta[t][k];
      }
      draws.gammas(shapes);
      const double scale = is_seen ? 1 / rates_[t] : 1;
      std::ranges::transform(shapes, state.theta[t],
                             [scale](double x) { return std::min(x * scale, largest_theta); });
    }
  }

  Table<float> into_;                 // Pi, transposed
  std::vector<Table<double>> links_;  // For each thread; whole numbers, so their sum is exact
  std::vector<double> rates_;
};

}  // namespace gpdpfa::detail
