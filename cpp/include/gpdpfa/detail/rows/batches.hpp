// The rows in the order that allocation reads them, with the factors of their counts.
//
// A row has a slot for each count, or for each one. A slot holds clusters, of which the last is
// marked: a count is one cluster of size 1, and the latent counts behind a one may be several. A
// heavy row has so many counts in each cell that it only keeps their sums by factor, in one slot.
#pragma once

#include <algorithm>
#include <numeric>
#include <span>
#include <tuple>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/rows/plan.hpp"
#include "gpdpfa/detail/search/moves.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

// From so many counts for each cell, binomials are quicker than a draw for each count.
inline bool is_heavy(std::int64_t total, std::int64_t n_cells) { return total > 32 * n_cells; }

// Behind the ones of a row.
inline constexpr std::int64_t most_latent_counts = 1 << 28;

inline void validate(const Rows& rows, std::size_t n_steps, std::size_t n_features,
                     std::int64_t largest_count) {
  require(rows.starts.size() == rows.steps.size() + 1 && rows.starts.front() == 0 &&
              std::ranges::is_sorted(rows.starts) &&
              std::cmp_equal(rows.starts.back(), rows.features.size()) &&
              rows.features.size() == rows.counts.size() &&
              rows.steps.size() < std::size_t{1} << 31,
          "the rows' starts must rise from 0 to the number of cells, with a step for each row");
  for (const std::int32_t step : rows.steps) {
    require(step >= 0 && std::cmp_less(step, n_steps), "a row's step is out of range");
  }
  constexpr std::int64_t most = std::numeric_limits<std::int32_t>::max();
  std::vector<std::int64_t> totals(n_features);
  for (std::size_t cell = 0; cell < rows.counts.size(); ++cell) {
    const std::int32_t feature = rows.features[cell];
    require(feature >= 0 && std::cmp_less(feature, n_features), "a cell's feature is out of range");
    require(rows.counts[cell] >= 1 && rows.counts[cell] <= largest_count,
            "a cell's count is out of range");
    require((totals[static_cast<std::size_t>(feature)] += rows.counts[cell]) <= most,
            "in rows, a feature's counts must add up to less than 2^31: add up each step instead");
  }
}

// The unit of work for threads and machines. Its rows go through their slots together, a row in
// each vector lane. So the rows of each group come longest first, and its slots lie place by place.
template <class Real>
struct RowBatch {
  static constexpr std::size_t width = simd::lanes<Real>;

  std::size_t number = 0;  // Among those of all ranks
  bool is_heavy = false;
  int depth = 0;  // Its rows stay in a sample that is halved so often.
  std::vector<std::uint32_t> rows{};
  std::vector<std::int64_t> lengths{};  // In slots
  // By slot: where its feature begins in a table of features x factors. Then a vector of zeros.
  std::vector<simd::Word<Real>> offsets{};
  std::vector<Cluster> clusters{};

  // For each place of the group that begins at `first`, calls visit(the rows that reach it).
  [[gnu::always_inline]] void for_each_place(std::size_t first, auto visit) const {
    std::size_t active = std::min(width, rows.size() - first);
    for (std::int64_t place = 0; place < lengths[first]; ++place) {
      while (lengths[first + active - 1] <= place) --active;
      visit(active);
    }
  }

  // Calls visit(the row's place in `rows`, slot).
  void for_each_slot(auto visit) const {
    std::size_t slot = 0;
    for (std::size_t first = 0; first < rows.size(); first += width) {
      for_each_place(first, [&](std::size_t active) {
        for (std::size_t lane = 0; lane < active; ++lane) visit(first + lane, slot++);
      });
    }
  }

  // Calls visit(the row's place in `rows`, slot, cluster).
  void for_each_cluster(auto visit) const {
    const Cluster* next = clusters.data();
    for_each_slot([&](std::size_t row, std::size_t slot) {
      do visit(row, slot, *next);
      while (!is_last(*next++));
    });
  }
};

// Those of this rank.
template <class Real>
class RowBatches {
 public:
  RowBatches(const Rows& rows, std::size_t n_features, std::size_t n_factors, bool is_binary,
             const Options& options)
      : lengths_(rows.steps.size()), totals_(rows.steps.size()) {
    for (std::size_t d = 0; d < lengths_.size(); ++d) {
      const auto counts = rows.counts_of(d);
      totals_[d] = std::reduce(counts.begin(), counts.end());
      lengths_[d] = is_heavy(totals_[d], std::ssize(counts)) ? 1 : totals_[d];
    }
    n_slots_ = static_cast<std::size_t>(std::reduce(lengths_.begin(), lengths_.end()));
    halvings_ = most_halvings(std::reduce(totals_.begin(), totals_.end()), lengths_.size(),
                              n_features, n_factors, is_binary);
    for (int depth = halvings_; depth >= 0; --depth) add_batches(rows, depth, options);
    for (RowBatch<Real>& batch : own_) {
      if (!batch.is_heavy) find_offsets(rows, simd::padded<Real>(n_factors), batch);
    }
  }

  // Those that stay in a sample which is halved so often.
  [[nodiscard]] std::span<RowBatch<Real>> sample(int halvings) {
    const auto stays = [&](const RowBatch<Real>& batch) { return batch.depth >= halvings; };
    return {own_.begin(), std::ranges::partition_point(own_, stays)};
  }
  // These are of all ranks.
  [[nodiscard]] std::size_t count() const { return count_; }
  [[nodiscard]] std::size_t n_slots() const { return n_slots_; }
  [[nodiscard]] int halvings() const { return halvings_; }
  [[nodiscard]] std::span<const std::int64_t> totals() const { return totals_; }

  // The first factor of each pair takes over the clusters of the second.
  void merge(std::span<const Pair> pairs, std::size_t n_factors) {
    std::vector<Factor> names(n_factors);
    std::iota(names.begin(), names.end(), Factor{0});
    for (const auto [j, k] : pairs) names[k] = j;
    for (RowBatch<Real>& batch : own_) {
      for (Cluster& one : batch.clusters) {
        if (size_of(one) > 0) one = make_cluster(names[factor_of(one)], size_of(one), is_last(one));
      }
    }
  }

  // Takes a state's clusters, and says whether all rows had theirs. Those past their end get empty
  // ones.
  bool read(std::span<const Cluster> clusters, std::size_t n_factors, bool is_binary) {
    std::vector<std::size_t> next(lengths_.size(), clusters.size());
    std::size_t end = 0;
    bool is_complete = true;
    for (std::size_t d = 0; d < lengths_.size(); ++d) {
      is_complete &= lengths_[d] == 0 || (end < clusters.size() && size_of(clusters[end]) > 0);
      if (end == clusters.size()) continue;
      next[d] = end;
      end += check_row(clusters.subspan(end), d, n_factors, is_binary);
    }
    require(end == clusters.size(), disagree);
    for (RowBatch<Real>& batch : own_) {
      batch.clusters.clear();
      batch.for_each_slot([&](std::size_t row, std::size_t) {
        std::size_t& i = next[batch.rows[row]];
        do batch.clusters.push_back(i < clusters.size() ? clusters[i++] : make_cluster(0, 0, true));
        while (!is_last(batch.clusters.back()));
      });
    }
    return is_complete;
  }

  // Those of all ranks, row by row.
  [[nodiscard]] std::vector<Cluster> write(const Options& options) const {
    const auto for_each_cluster = [&](auto visit) {
      for (const RowBatch<Real>& batch : own_) {
        batch.for_each_cluster(
            [&](std::size_t row, std::size_t, Cluster one) { visit(batch.rows[row], one); });
      }
    };
    std::vector<std::int64_t> next(lengths_.size() + 1);
    for_each_cluster([&](std::size_t d, Cluster) { ++next[d + 1]; });
    options.exchange.add_counts(next);
    std::partial_sum(next.begin(), next.end(), next.begin());
    std::vector<Cluster> all(static_cast<std::size_t>(next.back()));
    for_each_cluster(
        [&](std::size_t d, Cluster one) { all[static_cast<std::size_t>(next[d]++)] = one; });
    if (options.n_ranks == 1) return all;
    std::vector<std::int64_t> wide(all.begin(), all.end());
    options.exchange.add_counts(wide);
    return {wide.begin(), wide.end()};
  }

 private:
  static constexpr const char* disagree = "the state's clusters do not agree with the rows";

  void add_batches(const Rows& rows, int depth, const Options& options) {
    constexpr std::uint32_t golden = 0x9E3779B9;  // Its multiples spread a sample evenly.
    std::vector<std::uint32_t> light;
    std::vector<std::uint32_t> heavy;
    for (std::uint32_t d = 0; d < lengths_.size(); ++d) {
      if (std::min(std::countl_zero(d * golden), halvings_) != depth) continue;
      (lengths_[d] < totals_[d] ? heavy : light).push_back(d);
    }
    put_in_order(rows, light);
    // Enough batches to share out evenly, and each long enough to be worth fetching.
    const auto wanted =
        std::clamp<std::int64_t>(static_cast<std::int64_t>(n_slots_) / 256, 2048, 65536);
    cut(light, wanted, {.depth = depth}, options, [&](std::uint32_t d) { return lengths_[d] + 4; });
    cut(heavy, wanted, {.is_heavy = true, .depth = depth}, options,
        [&](std::uint32_t d) { return 32 * (rows.starts[d + 1] - rows.starts[d]); });
  }

  // Rows of a group should be alike in length, or lanes are idle. And rows that follow each other
  // should be near in time, so that what they read and add to is in the cache.
  void put_in_order(const Rows& rows, std::span<std::uint32_t> chosen) const {
    std::ranges::sort(chosen, {}, [&](std::uint32_t d) {
      return std::tuple(std::countl_zero(static_cast<std::uint64_t>(lengths_[d])), rows.steps[d],
                        d);
    });
    constexpr std::size_t window = 8 * RowBatch<Real>::width;
    for (std::size_t first = 0; first < chosen.size(); first += window) {
      std::ranges::sort(
          chosen.subspan(first, std::min(window, chosen.size() - first)), {},
          [&](std::uint32_t d) { return std::tuple(-lengths_[d], rows.steps[d], d); });
    }
  }

  void cut(std::span<const std::uint32_t> rows, std::int64_t wanted, const RowBatch<Real>& blank,
           const Options& options, auto cost) {
    const std::size_t group = blank.is_heavy ? 1 : RowBatch<Real>::width;
    while (!rows.empty()) {
      std::size_t size = 0;
      for (std::int64_t sum = 0; size < rows.size() && (sum < wanted || size % group > 0);) {
        sum += cost(rows[size++]);
      }
      if (count_ % options.n_ranks == options.rank) {
        RowBatch<Real>& batch = own_.emplace_back(blank);
        batch.number = count_;
        batch.rows.assign(rows.begin(), rows.begin() + static_cast<std::ptrdiff_t>(size));
        for (const std::uint32_t d : batch.rows) batch.lengths.push_back(lengths_[d]);
      }
      ++count_;
      rows = rows.subspan(size);
    }
  }

  static void find_offsets(const Rows& rows, std::size_t stride, RowBatch<Real>& batch) {
    std::vector<std::size_t> cells(batch.rows.size());
    std::vector<std::int64_t> taken(batch.rows.size());  // Of each row's present cell
    std::ranges::transform(batch.rows, cells.begin(), [&](std::uint32_t d) {
      return static_cast<std::size_t>(rows.starts[d]);
    });
    batch.offsets.resize(
        static_cast<std::size_t>(std::reduce(batch.lengths.begin(), batch.lengths.end())) +
        2 * RowBatch<Real>::width);
    batch.for_each_slot([&](std::size_t row, std::size_t slot) {
      batch.offsets[slot] = static_cast<simd::Word<Real>>(
          static_cast<std::size_t>(rows.features[cells[row]]) * stride);
      if (++taken[row] < rows.counts[cells[row]]) return;
      taken[row] = 0;
      ++cells[row];
    });
  }

  // Returns how many of the clusters are the row's.
  [[nodiscard]] std::size_t check_row(std::span<const Cluster> clusters, std::size_t d,
                                      std::size_t n_factors, bool is_binary) const {
    std::size_t size = 0;
    std::int64_t total = 0;
    const bool is_empty = size_of(clusters[0]) == 0;  // It has yet to be allocated.
    for (std::int64_t slots = 0; slots < lengths_[d]; ++size) {
      require(size < clusters.size() && factor_of(clusters[size]) < n_factors &&
                  (size_of(clusters[size]) == 0) == is_empty,
              disagree);
      total += size_of(clusters[size]);
      slots += is_last(clusters[size]) ? 1 : 0;
    }
    require(is_binary || is_empty ? total <= most_latent_counts : total == totals_[d], disagree);
    return size;
  }

  std::vector<std::int64_t> lengths_;  // By row, in slots
  std::vector<std::int64_t> totals_;   // By row, in observed counts
  std::vector<RowBatch<Real>> own_;
  std::size_t count_ = 0;
  std::size_t n_slots_ = 0;
  int halvings_ = 0;
};

}  // namespace gpdpfa::detail
