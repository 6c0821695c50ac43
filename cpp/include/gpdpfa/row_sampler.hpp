// The Gibbs sampler for many rows in a step. For row d, in step t:
//
//   w[t, k]   = lambda[k] theta[t, k], times any effects
//   psi[d, k] ~ Gam(w[t, k], rate (1 - p[d]) / p[d])
//   n[d, v]   ~ Poisson(sum over k of psi[d, k] phi[k, v]), of which binary rows show n >= 1
//
// It makes one transition; burn-in, thinning and output are the caller's.
#pragma once

#include <limits>
#include <numeric>
#include <set>
#include <utility>
#include <vector>

#include "gpdpfa/detail/rows/feature_tables.hpp"
#include "gpdpfa/detail/rows/heavy_rows.hpp"
#include "gpdpfa/detail/rows/layer.hpp"
#include "gpdpfa/detail/rows/light_rows.hpp"
#include "gpdpfa/detail/rows/merges.hpp"
#include "gpdpfa/detail/rows/plan.hpp"
#include "gpdpfa/sampler.hpp"

namespace gpdpfa::inline GPDPFA_WIDTH {

template <class Likelihood = Poisson, class Real = float>
class RowSampler {
  static_assert(!Likelihood::has_bursts, "rows take counts or ones");

 public:
  // `steps` gives the numbers of steps and features, and whatever belongs to steps, but no cells.
  RowSampler(const Data& steps, Rows rows, const Prior& prior, Options options = {})
      : rows_(rows),
        prior_(checked(prior, steps, options)),
        options_(std::move(options)),
        no_cells_(steps.n_features + 1),
        sums_(without_cells(steps)),
        shapes_(exposed_by_rows(sums_.layout.data())),
        batches_(rows_, steps.n_features, prior_.n_factors, Likelihood::is_binary, options_),
        features_(steps.n_features, prior_.n_factors),
        plan_(options_.n_burnin, batches_.halvings()) {
    const std::vector<double>& exposure = sums_.layout.data().exposure;
    double total = 0;
    for (const std::int64_t count : rows_.counts) {
      total += static_cast<double>(count);
      log_factorials_ += detail::log_factorial(static_cast<double>(count));
    }
    const double level = total > 0 ? total / std::reduce(exposure.begin(), exposure.end()) : 1;
    set_state({detail::initial_state(shapes_.layout, prior_, detail::RowPlan::first_shape_sum),
               detail::initial_state(sums_.layout, prior_, level)});
  }
  // The layouts view this object's own arrays.
  RowSampler(const RowSampler&) = delete;
  RowSampler& operator=(const RowSampler&) = delete;

  // With `measure`, it also computes log_likelihood(), which changes no draw.
  void sweep(bool measure = false) {
    [[maybe_unused]] const detail::FlushSubnormals flush;
    threads_ = detail::worthwhile_threads(work(), options_.threads);
    detail::Stopwatch watch;

    if (plan_.merges(shapes_.state.sweeps)) merge_idle_pairs();
    compute_shapes();
    timings_.weights += watch.lap();
    draw_loadings();  // Eq. 2. Given them, the rows are independent.
    timings_.loadings += watch.lap();
    allocate_rows(measure);  // Each row's p, the factor of each count, and then the tables
    timings_.allocation += watch.lap();

    // The tables are the chains' counts, and the sum of -ln(1 - p) their exposure.
    shapes_.draw_chains(key(), prior_, is_time_to_rescale(), threads_);
    // Other chains follow each step's sums, for all that is asked about steps.
    sums_.draw_chains(key() / detail::stage::sums, prior_, is_time_to_rescale(), threads_);
    timings_.chains += watch.lap();

    if (prior_.learn_eta) draw_eta();
    timings_.hyperparameters += watch.lap();
    sums_.state.sweeps = ++shapes_.state.sweeps;
  }

  void set_state(RowState state) {
    for (State* own : {&state.rows, &state.sums}) {
      detail::validate(*own, sums_.layout, prior_);
      detail::validate_dispersions(*own, 0);
      detail::lay_out_theta(sums_.layout, prior_, *own);
    }
    are_all_allocated_ = batches_.read(state.clusters, prior_.n_factors, Likelihood::is_binary);
    shapes_.state = std::move(state.rows);
    sums_.state = std::move(state.sums);
    sums_.state.sweeps = shapes_.state.sweeps;
  }

  // Moves the end of the burn-in, and with it the stages of its search.
  void set_burnin(std::uint64_t n_burnin) {
    plan_ = detail::RowPlan(n_burnin, batches_.halvings());
  }

  // Whether the next sweep belongs to the warm-up, whose log-likelihood is of another model.
  [[nodiscard]] bool is_warming_up() const { return plan_.warms_up(shapes_.state.sweeps); }
  // With several ranks, all must call it.
  [[nodiscard]] RowState state() const {
    return {shapes_.state, sums_.state, batches_.write(options_)};
  }
  // Its first two parts, without a copy.
  [[nodiscard]] const State& draw() const { return shapes_.state; }
  [[nodiscard]] const State& of_sums() const { return sums_.state; }
  // Steps x factors: the w that the last sweep allocated with.
  [[nodiscard]] const Table<Real>& shapes() const { return w_; }
  [[nodiscard]] const detail::Layout& layout() const { return sums_.layout; }
  [[nodiscard]] const Timings& timings() const { return timings_; }
  // By factor, of the last sweep: the counts, or the ones; padded with zeros.
  [[nodiscard]] const std::vector<std::int64_t>& factor_totals() const { return sums_.totals; }
  // Of each count or one, given the rest of its row, in the last measured sweep.
  [[nodiscard]] double log_likelihood() const { return log_likelihood_; }

  // The same by feature. A one goes to the factor of one of its latent counts. With several ranks,
  // all must call it.
  [[nodiscard]] std::vector<BlockCounts> observed_counts() {
    if (!Likelihood::is_binary) return shapes_.state.feature_counts;
    auto* counts = features_.counts()[0];
    for (const detail::RowBatch<Real>& batch : batches_.sample(0)) {
      batch.for_each_cluster([&](std::size_t, std::size_t slot, Cluster one) {
        counts[batch.offsets[slot] + detail::factor_of(one)] += detail::is_last(one) ? 1 : 0;
      });
    }
    std::vector<BlockCounts> blocks;
    features_.take_counts(layout(), options_, threads_, blocks);
    return blocks;
  }

 private:
  struct Worker {
    detail::LightRows<Likelihood, Real> light;
    detail::HeavyRows<Real> heavy;
  };

  static Prior checked(Prior prior, const Data& steps, const Options& options) {
    detail::validate(prior);
    detail::require(!prior.transitions && !steps.is_tensor() && !options.frozen,
                    "rows cannot be combined with transitions, a tensor or frozen loadings");
    detail::require(options.rank < options.n_ranks, "rank must be below n_ranks");
    detail::require(prior.n_factors < detail::no_factor, "rows take fewer than 32767 factors");
    // Allocation addresses features x factors with 32 bits, and pads a row by up to 15.
    detail::require(steps.n_features <= (std::size_t{1} << 32) / (prior.n_factors + 15),
                    "features x (n_factors + 15) must be at most 2^32: lower n_factors");
    // Ones set no bound on the counts behind them, so p must have a proper prior: at vaguest, a
    // uniform one.
    if (Likelihood::is_binary) {
      prior.row_size = {std::max(prior.row_size.a, 1.0), std::max(prior.row_size.b, 1.0)};
    }
    return prior;
  }

  [[nodiscard]] Data without_cells(Data steps) const {
    detail::require(steps.counts.empty(), "with rows, the steps have no cells of their own");
    steps.column_starts = no_cells_;
    return steps;
  }

  // To the rows' shapes, a step without a row is unobserved.
  [[nodiscard]] Data exposed_by_rows(Data steps) const {
    detail::validate(rows_, steps.n_steps, steps.n_features, Likelihood::largest_count);
    const auto given = std::exchange(steps.exposure, std::vector<double>(steps.n_steps));
    for (const std::int32_t t : rows_.steps) {
      detail::require(given[static_cast<std::size_t>(t)] > 0, "a row lies in an unobserved step");
      steps.exposure[static_cast<std::size_t>(t)] = 1;
    }
    return steps;
  }

  [[nodiscard]] Key key() const {
    return Key{options_.seed} / options_.chain / shapes_.state.sweeps;
  }

  [[nodiscard]] std::size_t work() const {
    return 16 * (batches_.n_slots() + rows_.counts.size()) +
           prior_.n_factors * (layout().data().n_features + 16 * layout().n_steps());
  }

  // It costs about a sweep of the chains, which is little unless the steps are many.
  [[nodiscard]] bool is_time_to_rescale() const {
    const bool is_cheap = 16 * prior_.n_factors * layout().n_steps() < batches_.n_slots();
    return is_cheap || shapes_.state.sweeps % 4 == 0;
  }

  [[nodiscard]] int halvings() const { return plan_.halvings(shapes_.state.sweeps); }

  [[nodiscard]] detail::RowJob<Real> job(bool measure) const {
    return {
        rows_,  prior_, batches_.totals(), w_, w_sums_, features_.loadings(), features_.bounded(),
        units_, measure};
  }

  void merge_idle_pairs() {
    constexpr int most_passes = 16;
    State& state = shapes_.state;
    std::set<std::pair<Factor, Factor>> tried;
    for (int pass = 0; pass < most_passes; ++pass) {
      const detail::Census census(state, {});
      const auto pairs = detail::untried(detail::pairs_by_loadings(state, census), tried);
      if (pairs.empty()) return;
      compute_shapes();
      draw_loadings();
      // The counts are those of the last sweep's sample.
      const auto sample = batches_.sample(plan_.halvings(state.sweeps - 1));
      const auto idle = detail::MergeTest(job(false), state, census, pairs)
                            .idle_pairs(sample, batches_.count(), options_.exchange, threads_);
      for (detail::Layer* layer : {&shapes_, &sums_}) {
        detail::Moves(layout(), layer->state).merge(idle, census);
      }
      batches_.merge(idle, prior_.n_factors);
      // A pass costs a sweep, and one that finds little is the last.
      if (16 * idle.size() <= pairs.size()) return;
    }
  }

  void compute_shapes() {
    // So that a count has somewhere to go if every shape underflows, and no sum overflows.
    constexpr double least = 1e-20;
    constexpr double most = 1e20;
    const State& state = shapes_.state;
    w_.reshape(layout().n_steps(), prior_.n_factors);
    w_sums_.resize(layout().n_steps());
    const detail::Runs runs = detail::Runs::of_steps(layout().n_steps());
    detail::parallel_for(runs.count(), threads_, [&](std::size_t run, std::size_t) {
      std::vector<double> row(prior_.n_factors);
      for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) {
        for (std::size_t k = 0; k < row.size(); ++k) {
          row[k] = std::clamp(detail::strength(layout(), state, t, k), least, most);
        }
        w_sums_[t] = std::accumulate(row.begin(), row.end(), 0.0);
        if (plan_.anneals(state.sweeps)) {
          w_sums_[t] = std::max(w_sums_[t], plan_.least_shape_sum(state.sweeps));
          std::ranges::fill(row, w_sums_[t] / static_cast<double>(row.size()));
        }
        std::ranges::transform(row, w_[t], [](double w) { return static_cast<Real>(w); });
      }
    });
  }

  // A row that is new may hold features that no drawn loading has yet.
  [[nodiscard]] bool takes_mean_loadings() const { return is_warming_up() || !are_all_allocated_; }

  void draw_loadings() {
    const State& state = shapes_.state;
    const auto mode = takes_mean_loadings() ? detail::Loadings::expected : detail::Loadings::drawn;
    features_.draw_loadings(key(), layout(), prior_, state, mode,
                            Likelihood::is_binary && !is_warming_up(), threads_);
    units_.clear();
    if (!is_warming_up()) return;
    const std::vector<double> etas = detail::etas_of(prior_, state);
    const std::vector<std::int64_t> totals = latent_totals();
    for (std::size_t k = 0; k < prior_.n_factors; ++k) {
      const double mass = etas[k] * static_cast<double>(layout().n_loadings());
      units_.push_back(static_cast<Real>(1 / (mass + static_cast<double>(totals[k]))));
    }
  }

  void allocate_rows(bool measure) {
    for (detail::Layer* layer : {&shapes_, &sums_}) {
      layer->counts.begin(layout(), prior_, threads_, threads_);
    }
    std::vector<std::int64_t> pulls(layout().n_steps());
    std::vector<double> by_batch(batches_.count());
    const detail::RowJob<Real> job = this->job(measure);
    const auto sample = batches_.sample(halvings());
    workers_.resize(threads_);
    detail::parallel_for(sample.size(), threads_, [&](std::size_t i, std::size_t thread) {
      detail::RowBatch<Real>& batch = sample[i];
      Stream rng(key() / detail::stage::rows / batch.number);
      const detail::RowTally<Real> tally(shapes_.counts, sums_.counts, pulls, features_.counts(),
                                         halvings(), thread, threads_);
      by_batch[batch.number] = batch.is_heavy
                                   ? workers_[thread].heavy.allocate(job, rng, batch, tally)
                                   : workers_[thread].light.allocate(job, rng, batch, tally);
    });
    are_all_allocated_ |= halvings() == 0;

    features_.take_counts(layout(), options_, threads_, shapes_.state.feature_counts);
    for (detail::Layer* layer : {&shapes_, &sums_}) {
      layer->merge_counts(prior_, options_.exchange, threads_);
    }
    options_.exchange.add_counts(pulls);
    for (std::size_t t = 0; t < pulls.size(); ++t) {
      if (shapes_.layout.data().exposure[t] == 0) continue;
      const auto units = static_cast<double>(std::max<std::int64_t>(pulls[t], 1));
      shapes_.layout.set_exposure(t, units * detail::RowTally<Real>::pull_unit);
    }
    if (!measure) return;
    options_.exchange.add_reals(by_batch);
    log_likelihood_ = std::accumulate(by_batch.begin(), by_batch.end(), -log_factorials_);
  }

  [[nodiscard]] std::vector<std::int64_t> latent_totals() const {
    std::vector<std::int64_t> totals(detail::simd::padded<std::int64_t>(prior_.n_factors));
    for (const BlockCounts& block : shapes_.state.feature_counts) {
      for (std::size_t i = 0; i < block.counts.size(); ++i)
        totals[block.factors[i]] += block.counts[i];
    }
    return totals;
  }

  void draw_eta() {
    detail::draw_eta(key() / detail::stage::eta, layout(), prior_, Likelihood::is_binary,
                     latent_totals(), {}, threads_, shapes_.state);
  }

  Rows rows_;
  Prior prior_;
  Options options_;
  std::vector<std::int64_t> no_cells_;
  detail::Layer sums_;
  detail::Layer shapes_;
  detail::RowBatches<Real> batches_;
  detail::FeatureTables<Real> features_;
  detail::RowPlan plan_;
  Table<Real> w_;
  std::vector<double> w_sums_;
  std::vector<Real> units_;
  std::vector<Worker> workers_;
  double log_factorials_ = 0;
  bool are_all_allocated_ = false;
  std::size_t threads_ = 1;
  double log_likelihood_ = std::numeric_limits<double>::quiet_NaN();
  Timings timings_;
};

}  // namespace gpdpfa::inline GPDPFA_WIDTH
