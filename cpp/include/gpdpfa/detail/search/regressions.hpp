// How closely each of some vectors can be made from the others, given their inner products.
#pragma once

#include <utility>
#include <vector>

#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

class Regressions {
 public:
  explicit Regressions(Table<double> products)
      : products_(std::move(products)), is_dropped_(products_.rows()) {
    for (std::size_t i = 0; i < size(); ++i) products_[i][i] = products_[i][i] * (1 + 1e-9) + 1e-9;
    inverse_ = products_;
    for (std::size_t i = 0; i < size(); ++i) pivot(inverse_, i);
  }

  // The least sum of squares.
  [[nodiscard]] double residual(std::size_t i) const { return -1 / inverse_[i][i]; }

  // The same with no negative coefficient, by stepwise regression. A vector that turns negative
  // leaves for good, so the result can lie a little above the least.
  [[nodiscard]] double positive_residual(std::size_t i) const {
    Table<double> table = products_;
    std::vector<bool> is_spent = is_dropped_;
    std::vector<std::size_t> chosen;
    is_spent[i] = true;
    while (true) {
      std::size_t best = i;
      double gain = 0.01 * table[i][i];
      for (std::size_t j = 0; j < size(); ++j) {
        if (is_spent[j] || table[i][j] <= 0 || !(table[i][j] * table[i][j] > gain * table[j][j]))
          continue;
        gain = table[i][j] * table[i][j] / table[j][j];
        best = j;
      }
      if (best == i) return table[i][i];
      pivot(table, best);
      is_spent[best] = true;
      chosen.push_back(best);
      const auto is_negative = [&](std::size_t j) { return table[i][j] < 0; };
      for (auto j = chosen.begin();
           (j = std::ranges::find_if(chosen, is_negative)) != chosen.end();) {
        pivot(table, *j);
        chosen.erase(j);
      }
    }
  }

  void drop(std::size_t i) {
    pivot(inverse_, i);
    is_dropped_[i] = true;
  }

 private:
  [[nodiscard]] std::size_t size() const { return products_.rows(); }

  // The sweep operator (Goodnight 1979) regresses all rows on row i too. On every row it gives
  // minus the inverse, and a second time on one row it takes that row out again.
  static void pivot(Table<double>& table, std::size_t i) {
    const double inverse = 1 / table[i][i];
    const std::vector<double> row(table[i], table[i] + table.columns());
    for (std::size_t j = 0; j < row.size(); ++j) {
      for (std::size_t k = 0; k < row.size(); ++k) table[j][k] -= row[j] * inverse * row[k];
    }
    for (std::size_t j = 0; j < row.size(); ++j) table[i][j] = table[j][i] = row[j] * inverse;
    table[i][i] = -inverse;
  }

  Table<double> products_;
  Table<double> inverse_;
  std::vector<bool> is_dropped_;
};

}  // namespace gpdpfa::detail
