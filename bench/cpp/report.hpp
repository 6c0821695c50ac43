// The benchmark's figures, as a table for people or as JSON.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "floors.hpp"
#include "matrix.hpp"

namespace bench {

inline constexpr std::array stages{std::pair{"weights", &gpdpfa::Timings::weights},
                                   std::pair{"loadings", &gpdpfa::Timings::loadings},
                                   std::pair{"allocation", &gpdpfa::Timings::allocation},
                                   std::pair{"chains", &gpdpfa::Timings::chains},
                                   std::pair{"hyperparameters", &gpdpfa::Timings::hyperparameters}};

// Of one fit, by their names in the JSON.
using Figures = std::map<std::string, double>;

struct Report {
  std::size_t steps = 0;
  std::size_t features = 0;
  std::size_t non_zeros = 0;
  std::size_t threads = 0;
  std::string likelihood{};
  bool is_collapsed = false;
  double megabytes = 0;
  std::vector<Figures> repeats{};
  std::optional<Floors> floors{};
  gpdpfa::Timings least{};  // With floors

  [[nodiscard]] std::vector<double> sorted(const std::string& name) const {
    std::vector<double> values;
    values.reserve(repeats.size());
    for (const Figures& figures : repeats) values.push_back(figures.at(name));
    std::ranges::sort(values);
    return values;
  }

  [[nodiscard]] double median(const std::string& name) const {
    const std::vector<double> values = sorted(name);
    return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
  }
};

inline void print_table(const Report& report) {
  std::printf("%zu steps x %zu features, %zu non-zeros; %s, %zu threads\n", report.steps,
              report.features, report.non_zeros, GPDPFA_ISA, report.threads);
  std::printf("the loadings are %s\n", report.is_collapsed ? "integrated out" : "drawn");
  if (const auto& floors = report.floors) {
    std::printf("floors: multiply-add %.4f ns, memory %.1f GB/s, uniform %.2f ns, gamma %.1f ns\n",
                floors->multiply_add, 1 / floors->byte, floors->uniform, floors->gamma);
  }
  for (const auto& [name, stage] : stages) {
    const double spent = report.median(std::string(name) + "_ms");
    const double least = 1e3 * report.least.*stage;
    std::printf("%-16s %10.3f ms", name, spent);
    if (report.floors) std::printf("   floor %8.3f ms, %.1fx", least, spent / least);
    std::printf("\n");
  }
  const std::vector<double> sweeps = report.sorted("sweep_ms");
  std::printf("%-16s %10.3f ms", "sweep", report.median("sweep_ms"));
  if (sweeps.size() > 1) std::printf("   from %.3f to %.3f", sweeps.front(), sweeps.back());
  std::printf("\n%-16s %10.3f s\n", "burn-in", report.median("burnin_seconds"));
  std::printf("%.3g non-zeros per second, %.0f factors in use, peak memory %.0f MB\n",
              1e3 * static_cast<double>(report.non_zeros) / report.median("sweep_ms"),
              report.median("factors_in_use"), report.megabytes);
  std::printf("%s log-likelihood %.1f, %.0f latent counts\n", report.likelihood.c_str(),
              report.median("log_likelihood"), report.median("latent_counts"));
  if (!report.repeats.front().contains("planted_found")) return;
  std::printf("%.0f of %d planted factors found; the mean cosine of all is %.3f\n",
              report.median("planted_found"), planted, report.median("planted_cosine"));
}

inline void print_object(const Figures& figures) {
  const char* separator = "";
  std::printf("{");
  for (const auto& [name, value] : figures) {
    std::printf("%s\"%s\": ", std::exchange(separator, ", "), name.c_str());
    std::isfinite(value) ? std::printf("%.12g", value) : std::printf("null");
  }
  std::printf("}");
}

inline void print_json(const Report& report) {
  std::printf(R"({"steps": %zu, "features": %zu, "non_zeros": %zu, "threads": %zu, )", report.steps,
              report.features, report.non_zeros, report.threads);
  std::printf(R"("instruction_set": "%s", "likelihood": "%s", "loadings": "%s", )", GPDPFA_ISA,
              report.likelihood.c_str(), report.is_collapsed ? "integrated out" : "drawn");
  std::printf(R"("peak_megabytes": %.1f, "median": )", report.megabytes);
  Figures medians = report.repeats.front();
  for (auto& [name, value] : medians) value = report.median(name);
  print_object(medians);
  if (report.floors) {
    Figures least;
    for (const auto& [name, stage] : stages) {
      least[std::string(name) + "_ms"] = 1e3 * report.least.*stage;
    }
    std::printf(R"(, "floors": )");
    print_object(least);
  }
  const char* separator = R"(, "repeats": [)";
  for (const Figures& figures : report.repeats) {
    std::printf("%s", std::exchange(separator, ", "));
    print_object(figures);
  }
  std::printf("]}\n");
}

}  // namespace bench
