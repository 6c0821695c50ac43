// Times the sweep, stage by stage.
#include <sys/resource.h>

#include <charconv>
#include <cstdio>
#include <map>
#include <string>

#include "floors.hpp"
#include "gpdpfa/sampler.hpp"
#include "matrix.hpp"

namespace {

constexpr const char* usage = R"(usage: gpdpfa_bench [FILE.mtx] [options]

Reads a Matrix Market file with steps in rows, or makes a matrix with 20 planted factors.
  --steps N --features N --events N   size of the made matrix (500, 50000, 1000000)
  --binary                            fit presence, with the Bernoulli-Poisson link
  --factors N                         (100)
  --learn-eta                         draw eta too
  --burnin N --sweeps N               sweeps before and during the timing (100, 50)
  --threads N --seed N                (all, 1)
  --floors                            also measure the least time that each stage could take
GPDPFA_ISA=baseline, avx2 or avx512 forces an instruction set.
)";

struct Arguments {
  std::string file;
  std::map<std::string, bool> flags{
      {"--binary", false}, {"--floors", false}, {"--learn-eta", false}, {"--help", false}};
  std::map<std::string, std::size_t> numbers{
      {"--steps", 500},  {"--features", 50'000}, {"--events", 1'000'000}, {"--factors", 100},
      {"--burnin", 100}, {"--sweeps", 50},       {"--threads", 0},        {"--seed", 1}};
};

Arguments parse(const std::vector<std::string>& words) {
  Arguments arguments;
  for (std::size_t i = 0; i < words.size(); ++i) {
    const std::string& word = words[i];
    if (arguments.flags.contains(word)) {
      arguments.flags[word] = true;
    } else if (arguments.numbers.contains(word)) {
      const std::string value = ++i < words.size() ? words[i] : "";
      const char* end = value.data() + value.size();
      const auto parsed = std::from_chars(value.data(), end, arguments.numbers[word]);
      if (parsed.ec != std::errc{} || parsed.ptr != end) {
        throw std::invalid_argument(word + " needs a whole number");
      }
    } else if (!word.starts_with('-') && arguments.file.empty()) {
      arguments.file = word;
    } else {
      throw std::invalid_argument("unknown argument " + word + "; see --help");
    }
  }
  gpdpfa::require(arguments.numbers["--sweeps"] >= 1, "--sweeps must be at least 1");
  return arguments;
}

double peak_megabytes() {
  rusage resources{};
  getrusage(RUSAGE_SELF, &resources);
#ifdef __APPLE__
  return static_cast<double>(resources.ru_maxrss) / 1e6;
#else
  return static_cast<double>(resources.ru_maxrss) * 1024 / 1e6;
#endif
}

template <class Likelihood>
void run(const gpdpfa::Data& data, const Arguments& arguments) {
  const auto& numbers = arguments.numbers;
  gpdpfa::Sampler<Likelihood> sampler(
      data, {.n_factors = numbers.at("--factors"), .learn_eta = arguments.flags.at("--learn-eta")},
      {.seed = numbers.at("--seed"), .threads = numbers.at("--threads")});
  std::printf("%zu steps x %zu features, %zu non-zeros; %s, %zu threads\n", data.n_steps,
              data.n_features, data.steps.size(), GPDPFA_ISA,
              gpdpfa::usable_threads(numbers.at("--threads")));
  std::printf("the loadings are %s\n", sampler.is_collapsed() ? "integrated out" : "drawn");
  for (std::size_t i = 0; i < numbers.at("--burnin"); ++i) sampler.sweep();
  const gpdpfa::Timings before = sampler.timings();
  gpdpfa::Stopwatch watch;
  for (std::size_t i = 0; i < numbers.at("--sweeps"); ++i) sampler.sweep();
  const auto sweeps = static_cast<double>(numbers.at("--sweeps"));
  const double seconds = watch.lap() / sweeps;
  const double megabytes = peak_megabytes();

  const auto& totals = sampler.factor_totals();
  std::optional<gpdpfa::Timings> least;
  if (arguments.flags.at("--floors")) {
    const bench::Floors floors = bench::measure_floors();
    std::printf("floors: multiply-add %.4f ns, memory %.1f GB/s, uniform %.2f ns, gamma %.1f ns\n",
                floors.multiply_add, 1 / floors.byte, floors.uniform, floors.gamma);
    least = bench::stage_floors(floors, data, sampler.state(),
                                std::accumulate(totals.begin(), totals.end(), 0.0),
                                sampler.is_collapsed());
  }
  using gpdpfa::Timings;
  for (const auto& [name, stage] : {std::pair{"weights", &Timings::weights},
                                    {"loadings", &Timings::loadings},
                                    {"allocation", &Timings::allocation},
                                    {"chains", &Timings::chains},
                                    {"hyperparameters", &Timings::hyperparameters}}) {
    const double spent = (sampler.timings().*stage - before.*stage) / sweeps;
    std::printf("%-16s %10.3f ms", name, 1e3 * spent);
    if (least)
      std::printf("   floor %8.3f ms, %.1fx", 1e3 * (*least).*stage, spent / (*least).*stage);
    std::printf("\n");
  }
  std::printf("%-16s %10.3f ms\n", "sweep", 1e3 * seconds);
  std::printf("%.3g non-zeros per second, %td factors in use, peak memory %.0f MB\n",
              static_cast<double>(data.steps.size()) / seconds,
              std::ranges::count_if(totals, [](auto total) { return total > 0; }), megabytes);
}

}  // namespace

int main(int argc, char** argv) try {
  const Arguments arguments = parse({argv + 1, argv + argc});
  if (arguments.flags.at("--help")) return std::fputs(usage, stdout) < 0 ? 1 : 0;
  const auto& numbers = arguments.numbers;
  const bool binary = arguments.flags.at("--binary");
  const gpdpfa::Columns matrix(
      arguments.file.empty()
          ? bench::make_planted(numbers.at("--steps"), numbers.at("--features"),
                                numbers.at("--events"), numbers.at("--seed"), binary)
          : bench::read_matrix_market(arguments.file, binary));
  binary ? run<gpdpfa::Bernoulli>(matrix.data(), arguments)
         : run<gpdpfa::Poisson>(matrix.data(), arguments);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 2;
}
