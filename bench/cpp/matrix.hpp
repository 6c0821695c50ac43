// The benchmark's input: a Matrix Market file, or a matrix with planted factors.
#pragma once

#include <algorithm>
#include <cctype>
#include <cmath>
#include <fstream>
#include <random>
#include <sstream>
#include <string>
#include <tuple>
#include <vector>

#include "gpdpfa/data.hpp"

namespace bench {

struct Cell {
  std::size_t feature;
  std::int32_t step;
  std::int64_t count;
};

class Matrix {
 public:
  Matrix(std::size_t n_steps, std::size_t n_features, std::vector<Cell> cells, bool binary)
      : n_steps_(n_steps), starts_(n_features + 1) {
    const auto place = [](const Cell& cell) { return std::pair(cell.feature, cell.step); };
    std::ranges::sort(cells, {}, place);
    for (std::size_t i = 0; i < cells.size(); ++i) {
      if (i == 0 || place(cells[i]) != place(cells[i - 1])) {
        ++starts_[cells[i].feature + 1];
        steps_.push_back(cells[i].step);
        counts_.push_back(0);
      }
      counts_.back() =
          binary ? 1 : std::min(counts_.back() + cells[i].count, gpdpfa::max_count + 1);
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  }

  [[nodiscard]] gpdpfa::Data data() const {
    return {n_steps_, starts_.size() - 1, starts_, steps_, counts_};
  }

 private:
  std::size_t n_steps_;
  std::vector<std::int64_t> starts_;
  std::vector<std::int32_t> steps_;
  std::vector<std::int64_t> counts_;
};

inline constexpr std::size_t largest_side = 1'000'000'000;

inline Matrix read_matrix_market(const std::string& path, bool binary) {
  std::ifstream file(path);
  if (!file) throw std::invalid_argument("cannot open " + path);
  std::string line;
  std::size_t number = 1;
  const auto expect = [&](bool condition, const std::string& what) {
    if (condition) return;
    throw std::invalid_argument(path + ", line " + std::to_string(number) + ": expected " + what);
  };
  const auto next_line = [&] {
    while (std::getline(file, line)) {
      ++number;
      const auto first = line.find_first_not_of(" \t\r");
      if (first != std::string::npos && line[first] != '%') return true;
    }
    return false;
  };

  std::getline(file, line);
  for (char& c : line) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  const auto says = [&](const char* word) { return line.find(word) != std::string::npos; };
  const bool pattern = says("pattern");
  const bool symmetric = says(" symmetric");
  expect(says("%%matrixmarket") && says("coordinate") && !says("complex") &&
             (says("general") || symmetric),
         "a Matrix Market header for a general or symmetric coordinate matrix");

  std::size_t rows = 0;
  std::size_t columns = 0;
  std::size_t entries = 0;
  expect(next_line() && (std::istringstream(line) >> rows >> columns >> entries) && rows >= 1 &&
             columns >= 1 && std::max(rows, columns) <= largest_side &&
             (!symmetric || rows == columns),
         "the numbers of rows, columns and entries");
  std::vector<Cell> cells;
  for (std::size_t i = 0; i < entries; ++i) {
    expect(next_line(), std::to_string(entries) + " entries");
    std::istringstream fields(line);
    std::size_t row = 0;
    std::size_t column = 0;
    double value = 1;
    expect((fields >> row >> column) && row >= 1 && row <= rows && column >= 1 && column <= columns,
           "a row and a column inside the matrix");
    expect((pattern || fields >> value) && value >= 0 && value == std::floor(value) &&
               value <= static_cast<double>(gpdpfa::max_count),
           "a whole count that is not negative");
    const auto count = static_cast<std::int64_t>(value);
    if (count == 0) continue;
    cells.push_back({column - 1, static_cast<std::int32_t>(row - 1), count});
    if (symmetric && row != column) {
      cells.push_back({row - 1, static_cast<std::int32_t>(column - 1), count});
    }
  }
  return {rows, columns, std::move(cells), binary};
}

// Twenty factors, each with an era and a stretch of features of its own.
inline Matrix make_planted(std::size_t n_steps, std::size_t n_features, std::size_t events,
                           std::uint64_t seed, bool binary) {
  gpdpfa::require(n_steps >= 1 && n_features >= 1 && std::max(n_steps, n_features) <= largest_side,
                  "--steps and --features must be between 1 and 1e9");
  constexpr int planted = 20;
  std::mt19937_64 engine(seed);
  std::normal_distribution<double> spread(0, 1.0 / planted);
  std::vector<Cell> cells(events);
  for (Cell& cell : cells) {
    const double centre = static_cast<double>(engine() % planted) / planted;
    const auto near_centre = [&](std::size_t size) {
      const double place = centre + spread(engine);
      return static_cast<std::size_t>((place - std::floor(place)) * static_cast<double>(size)) %
             size;
    };
    cell = {near_centre(n_features), static_cast<std::int32_t>(near_centre(n_steps)), 1};
  }
  return {n_steps, n_features, std::move(cells), binary};
}

}  // namespace bench
