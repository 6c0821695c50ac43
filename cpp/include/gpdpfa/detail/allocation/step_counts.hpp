// n[t, k] and n[., k] of one sweep: counted by thread, then added up over threads and shards.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

class StepCounts {
 public:
  void begin(const Layout& layout, const Prior& prior, std::size_t writers, std::size_t threads) {
    // Each thread counts by slot in a table of its own, unless that is larger than the data.
    constexpr std::size_t small_table = 1U << 19;
    const std::size_t size = layout.n_steps() * prior.n_factors;
    const bool shared = size > std::max(layout.data().steps.size(), small_table);
    if (!std::exchange(are_cleared_, false)) tables_.clear();
    tables_.resize(shared ? 1 : writers);
    is_contended_ = tables_.size() < writers;
    for (auto& table : tables_) {
      if (table.rows() == 0) table = step_table<std::int64_t>(layout, prior);
    }
    totals_.assign(simd::padded<std::int64_t>(prior.n_factors), 0);
    own_totals_.assign(threads, totals_);
  }

  [[nodiscard]] Table<std::int64_t>& of_thread(std::size_t thread) {
    return tables_[tables_.size() == 1 ? 0 : thread];
  }
  // Whether other threads add to that table too.
  [[nodiscard]] bool is_contended() const { return is_contended_; }

  void add_to_totals(std::size_t thread, const BlockCounts& block) {
    std::int64_t* totals = own_totals_[thread].data();
    for (std::size_t i = 0; i < block.counts.size(); ++i)
      totals[block.factors[i]] += block.counts[i];
  }

  // `factors` gives the factor in each slot.
  void merge(const std::vector<Factor>& factors, const Exchange& exchange, std::size_t threads) {
    Table<std::int64_t>& merged = by_step();
    if (tables_.size() > 1 || factors.back() + std::size_t{1} != factors.size()) {
      const Runs runs = Runs::of_steps(merged.rows());
      parallel_for(runs.count(), threads, [&](std::size_t run, std::size_t) {
        for (Table<std::int64_t>& own : std::span(tables_).subspan(1)) {
          move_onto(merged[runs.begin(run)], {own[runs.begin(run)], own[runs.end(run)]});
        }
        for (std::size_t t = runs.begin(run); t < runs.end(run); ++t) unpack(merged[t], factors);
      });
    }
    for (auto& own : own_totals_) move_onto(totals_.data(), own);
    exchange.add_counts(merged.cells());
    exchange.add_counts(totals_);
  }

  [[nodiscard]] Table<std::int64_t>& by_step() { return tables_.front(); }
  [[nodiscard]] const std::vector<std::int64_t>& totals() const { return totals_; }
  // The chains clear the table as they read it, which spares the next sweep from doing so.
  void note_cleared() { are_cleared_ = true; }

 private:
  // Moves each slot's count to the column of its factor, which is never further left.
  static void unpack(std::int64_t* row, const std::vector<Factor>& factors) {
    for (std::size_t end = factors.size(); end > 0 && factors[end - 1] != end - 1; --end) {
      row[factors[end - 1]] = std::exchange(row[end - 1], 0);
    }
  }

  static void move_onto(std::int64_t* sums, std::span<std::int64_t> terms) {
    for (std::int64_t& term : terms) *sums++ += std::exchange(term, 0);
  }

  std::vector<Table<std::int64_t>> tables_;
  std::vector<std::vector<std::int64_t>> own_totals_;
  std::vector<std::int64_t> totals_;
  bool is_contended_ = false;
  bool are_cleared_ = false;
};

}  // namespace gpdpfa::detail
