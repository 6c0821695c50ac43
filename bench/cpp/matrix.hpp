// The benchmark's input: a Matrix Market file, or a matrix with planted factors.
#pragma once

#include <algorithm>
#include <cctype>
#include <cmath>
#include <fstream>
#include <random>
#include <sstream>
#include <string>
#include <vector>

#include "gpdpfa/eigen.hpp"

namespace bench {

using Matrix = Eigen::SparseMatrix<double, Eigen::ColMajor, std::int64_t>;
using Cell = Eigen::Triplet<double, std::size_t>;

inline Matrix from_cells(std::size_t n_steps, std::size_t n_features,
                         const std::vector<Cell>& cells, bool binary) {
  Matrix matrix(static_cast<Eigen::Index>(n_steps), static_cast<Eigen::Index>(n_features));
  matrix.setFromTriplets(cells.begin(), cells.end());
  if (binary) matrix.coeffs() = 1;
  return matrix;
}

inline constexpr std::size_t largest_side = 1'000'000'000;

// Eigen's loadMarket reads no pattern file, mirrors no symmetric one, and passes over bad lines.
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
               value <= static_cast<double>(gpdpfa::detail::max_count),
           "a whole count that is not negative");
    if (value == 0) continue;
    cells.emplace_back(row - 1, column - 1, value);
    if (symmetric && row != column) cells.emplace_back(column - 1, row - 1, value);
  }
  return from_cells(rows, columns, cells, binary);
}

inline constexpr int planted = 20;

// Each factor has an era and a stretch of features of its own. From 20 `rows` in a step on,
// each keeps to one factor.
inline Matrix make_planted(std::size_t n_steps, std::size_t rows, std::size_t n_features,
                           std::size_t events, std::uint64_t seed, bool binary) {
  gpdpfa::detail::require(n_steps >= 1 && n_features >= 1 && n_features <= largest_side &&
                              n_steps <= largest_side / rows,
                          "--features, and --steps times --rows, must be between 1 and 1e9");
  std::mt19937_64 engine(seed);
  std::normal_distribution<double> spread(0, 1.0 / planted);
  std::vector<Cell> cells(events);
  for (Cell& cell : cells) {
    const std::size_t factor = engine() % planted;
    const auto near_centre = [&](std::size_t size) {
      const double place = static_cast<double>(factor) / planted + spread(engine);
      return static_cast<std::size_t>((place - std::floor(place)) * static_cast<double>(size)) %
             size;
    };
    const std::size_t feature = near_centre(n_features);
    const std::size_t own =
        rows > planted ? engine() % (rows / planted) * planted + factor : factor % rows;
    cell = {near_centre(n_steps) * rows + own, feature, 1};
  }
  return from_cells(n_steps * rows, n_features, cells, binary);
}

// For each planted factor, the cosine between its course and the closest of these steps x factors.
inline Eigen::VectorXd match_planted(const Eigen::MatrixXd& strengths) {
  Eigen::MatrixXd courses(strengths.rows(), planted);
  for (Eigen::Index t = 0; t < courses.rows(); ++t) {
    const double place = (static_cast<double>(t) + 0.5) / static_cast<double>(courses.rows());
    for (int k = 0; k < planted; ++k) {
      const double deviations = std::remainder(place * planted - k, planted);
      courses(t, k) = std::exp(-deviations * deviations / 2);
    }
  }
  // A faded factor, whose norm may underflow, matches nothing.
  const Eigen::RowVectorXd scales = strengths.colwise().norm().cwiseMax(1.0).cwiseInverse();
  const Eigen::MatrixXd cosines =
      courses.colwise().normalized().transpose() * strengths * scales.asDiagonal();
  return cosines.rowwise().maxCoeff();
}

}  // namespace bench
