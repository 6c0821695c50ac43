// The benchmark's command line.
#pragma once

#include <charconv>
#include <cstdlib>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

#include "gpdpfa/detail/model/validation.hpp"

namespace bench {

inline constexpr const char* usage = R"(usage: gpdpfa_bench [FILE.mtx] [options]

Reads a Matrix Market file with steps in rows, or makes a matrix with 20 planted factors.
  --steps N --features N --events N   size of the made matrix (500, 50000, 1000000)
  --rows N                            so many rows of the matrix make a step, and are fitted as rows
  --binary                            fit presence, with the Bernoulli-Poisson link
  --likelihood NAME                   poisson, bernoulli (as --binary) or negative_binomial
  --factors N                         (100)
  --eta X                             (0.1)
  --learn-eta [per_factor]            draw eta too, or an eta for each factor
  --dynamics NAME                     per_step, shared, pooled or static (per_step)
  --innovation X                      (0)
  --burnin N                          sweeps that search for the factors, from 100 on (100)
  --sweeps N                          sweeps after them, which are timed by stage (50)
  --repeats N                         fits, each another chain; figures are their medians (1)
  --threads N --seed N                (all, 1)
  --floors                            also measure the least time that each stage could take
  --json                              print one JSON object, with each repeat's figures
GPDPFA_ISA=baseline, avx2 or avx512 forces an instruction set.
)";

struct Arguments {
  std::string file;
  std::size_t steps = 500;
  std::size_t features = 50'000;
  std::size_t events = 1'000'000;
  std::size_t rows = 0;  // In a step; zero if each step is one
  std::string likelihood = "poisson";
  gpdpfa::Prior prior;
  std::size_t burnin = 100;
  std::size_t sweeps = 50;
  std::size_t repeats = 1;
  std::size_t threads = 0;
  std::size_t seed = 1;
  bool floors = false;
  bool json = false;
  bool help = false;
};

inline std::size_t whole_number(const std::string& option, const std::string& text) {
  std::size_t value = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value);
  if (parsed.ec != std::errc{} || parsed.ptr != end) {
    throw std::invalid_argument(option + " needs a whole number");
  }
  return value;
}

inline double number(const std::string& option, const std::string& text) {
  char* end = nullptr;
  const double value = std::strtod(text.c_str(), &end);
  if (text.empty() || *end != '\0') throw std::invalid_argument(option + " needs a number");
  return value;
}

inline gpdpfa::Dynamics dynamics_named(const std::string& name) {
  using gpdpfa::Dynamics;
  const std::map<std::string, Dynamics> known{{"per_step", Dynamics::per_step},
                                              {"shared", Dynamics::shared},
                                              {"pooled", Dynamics::pooled},
                                              {"static", Dynamics::independent}};
  gpdpfa::detail::require(known.contains(name),
                          "--dynamics needs per_step, shared, pooled or static");
  return known.at(name);
}

inline Arguments parse(const std::vector<std::string>& words) {
  Arguments given;
  const std::map<std::string, bool*> flags{
      {"--floors", &given.floors}, {"--json", &given.json}, {"--help", &given.help}};
  const std::map<std::string, double*> numbers{{"--eta", &given.prior.eta},
                                               {"--innovation", &given.prior.innovation}};
  const std::map<std::string, std::size_t*> whole_numbers{
      {"--steps", &given.steps},     {"--features", &given.features},
      {"--events", &given.events},   {"--factors", &given.prior.n_factors},
      {"--burnin", &given.burnin},   {"--sweeps", &given.sweeps},
      {"--repeats", &given.repeats}, {"--threads", &given.threads},
      {"--seed", &given.seed},       {"--rows", &given.rows}};
  for (std::size_t i = 0; i < words.size(); ++i) {
    const std::string& word = words[i];
    const auto value = [&] { return ++i < words.size() ? words[i] : ""; };
    if (flags.contains(word)) {
      *flags.at(word) = true;
    } else if (numbers.contains(word)) {
      *numbers.at(word) = number(word, value());
    } else if (whole_numbers.contains(word)) {
      *whole_numbers.at(word) = whole_number(word, value());
    } else if (word == "--binary" || word == "--likelihood") {
      given.likelihood = word == "--binary" ? "bernoulli" : value();
    } else if (word == "--dynamics") {
      given.prior.dynamics = dynamics_named(value());
    } else if (word == "--learn-eta") {
      given.prior.learn_eta = true;
      given.prior.eta_per_factor = i + 1 < words.size() && words[i + 1] == "per_factor";
      i += given.prior.eta_per_factor ? 1 : 0;
    } else if (!word.starts_with('-') && given.file.empty()) {
      given.file = word;
    } else {
      throw std::invalid_argument("unknown argument " + word + "; see --help");
    }
  }
  gpdpfa::detail::require(given.likelihood == "poisson" || given.likelihood == "bernoulli" ||
                              given.likelihood == "negative_binomial",
                          "--likelihood needs poisson, bernoulli or negative_binomial");
  gpdpfa::detail::require(
      given.rows == 0 || (given.likelihood != "negative_binomial" && !given.floors),
      "--rows cannot be combined with negative_binomial or --floors");
  gpdpfa::detail::require(given.sweeps >= 1, "--sweeps must be at least 1");
  gpdpfa::detail::require(given.repeats >= 1, "--repeats must be at least 1");
  gpdpfa::detail::validate(given.prior);
  return given;
}

}  // namespace bench
