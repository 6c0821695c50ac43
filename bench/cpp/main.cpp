// Runs a fit as users do, and times its sweeps stage by stage.
#include <sys/resource.h>

#include <cstdio>

#include "arguments.hpp"
#include "gpdpfa/row_sampler.hpp"
#include "matrix.hpp"
#include "report.hpp"

namespace {

double peak_megabytes() {
  rusage resources{};
  getrusage(RUSAGE_SELF, &resources);
#ifdef __APPLE__
  return static_cast<double>(resources.ru_maxrss) / 1e6;
#else
  return static_cast<double>(resources.ru_maxrss) * 1024 / 1e6;
#endif
}

// `state` is the sampler's own, and holds the strengths of the steps.
bench::Figures fit(auto& sampler, const gpdpfa::State& state, const bench::Arguments& given) {
  constexpr double least_cosine = 0.95;  // Two neighbours merged into one have 0.94 with each.
  bench::Figures figures;
  gpdpfa::detail::Stopwatch watch;
  for (std::size_t i = 0; i < given.burnin; ++i) sampler.sweep();
  figures["burnin_seconds"] = watch.lap();

  const gpdpfa::Timings before = sampler.timings();
  const double to_milliseconds = 1e3 / static_cast<double>(given.sweeps);
  Eigen::MatrixXd strengths;
  for (std::size_t i = 0; i < given.sweeps; ++i) {
    watch.lap();
    sampler.sweep();
    figures["sweep_ms"] += watch.lap() * to_milliseconds;
    if (!given.file.empty()) continue;
    if (i == 0) strengths.setZero(as_matrix(state.theta).rows(), as_matrix(state.theta).cols());
    strengths += as_matrix(state.theta) * as_matrix(state.lambda).row(0).asDiagonal();
  }
  for (const auto& [name, stage] : bench::stages) {
    figures[std::string(name) + "_ms"] =
        (sampler.timings().*stage - before.*stage) * to_milliseconds;
  }

  sampler.sweep(true);
  const auto& totals = sampler.factor_totals();
  figures["log_likelihood"] = sampler.log_likelihood();
  figures["latent_counts"] = std::accumulate(totals.begin(), totals.end(), 0.0);
  figures["factors_in_use"] =
      static_cast<double>(std::ssize(totals) - std::ranges::count(totals, 0));
  if (given.file.empty()) {
    const Eigen::ArrayXd cosines = bench::match_planted(strengths);
    figures["planted_cosine"] = cosines.mean();
    figures["planted_found"] = static_cast<double>((cosines >= least_cosine).count());
  }
  return figures;
}

bench::Matrix matrix_of(const bench::Arguments& given) {
  const bool binary = given.likelihood == "bernoulli";
  if (!given.file.empty()) return bench::read_matrix_market(given.file, binary);
  return bench::make_planted(given.steps, std::max<std::size_t>(given.rows, 1), given.features,
                             given.events, given.seed, binary);
}

gpdpfa::RowsInSteps in_steps(const bench::Matrix& matrix, std::size_t rows_in_each) {
  std::vector<std::int32_t> steps(static_cast<std::size_t>(matrix.rows()));
  for (std::size_t d = 0; d < steps.size(); ++d)
    steps[d] = static_cast<std::int32_t>(d / rows_in_each);
  return {matrix, std::move(steps)};
}

gpdpfa::Options options_of(const bench::Arguments& given, std::size_t chain) {
  return {.seed = given.seed, .chain = chain, .threads = given.threads, .n_burnin = given.burnin};
}

template <class Likelihood>
bench::Report run_rows(const bench::Arguments& given) {
  const gpdpfa::RowsInSteps cells = in_steps(matrix_of(given), given.rows);
  const gpdpfa::Data steps = cells.steps();
  bench::Report report{steps.n_steps, steps.n_features, cells.rows().counts.size(),
                       gpdpfa::detail::usable_threads(given.threads), given.likelihood};
  for (std::size_t chain = 0; chain < given.repeats; ++chain) {
    gpdpfa::RowSampler<Likelihood> sampler(steps, cells.rows(), given.prior,
                                           options_of(given, chain));
    report.repeats.push_back(fit(sampler, sampler.of_sums(), given));
    report.megabytes = peak_megabytes();
  }
  return report;
}

template <class Likelihood>
bench::Report run(const bench::Arguments& given) {
  const gpdpfa::Columns columns(matrix_of(given));
  const gpdpfa::Data data = columns.data();
  bench::Report report{data.n_steps, data.n_features, data.steps.size(),
                       gpdpfa::detail::usable_threads(given.threads), given.likelihood};
  for (std::size_t chain = 0; chain < given.repeats; ++chain) {
    gpdpfa::Sampler<Likelihood> sampler(data, given.prior, options_of(given, chain));
    report.repeats.push_back(fit(sampler, sampler.draw(), given));
    report.is_collapsed = sampler.is_collapsed();
    report.megabytes = peak_megabytes();
    if (given.floors && chain + 1 == given.repeats) {
      report.floors = bench::measure_floors();
      report.least =
          bench::stage_floors(*report.floors, data, sampler.draw(),
                              report.repeats.back()["latent_counts"], report.is_collapsed);
    }
  }
  return report;
}

}  // namespace

int main(int argc, char** argv) try {
  const bench::Arguments given = bench::parse({argv + 1, argv + argc});
  if (given.help) return std::fputs(bench::usage, stdout) < 0 ? 1 : 0;
  const std::map runs{std::pair{std::string("poisson"), &run<gpdpfa::Poisson>},
                      {"bernoulli", &run<gpdpfa::Bernoulli>},
                      {"negative_binomial", &run<gpdpfa::NegativeBinomial>}};
  const auto of_rows =
      given.likelihood == "bernoulli" ? &run_rows<gpdpfa::Bernoulli> : &run_rows<gpdpfa::Poisson>;
  const bench::Report report = (given.rows > 0 ? of_rows : runs.at(given.likelihood))(given);
  given.json ? bench::print_json(report) : bench::print_table(report);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 2;
}
