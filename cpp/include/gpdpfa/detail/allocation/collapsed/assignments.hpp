// Translates between a state's counts and tokens, which lie feature by feature, and the
// assignments that the lanes work on.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/collapsed/assignment.hpp"
#include "gpdpfa/detail/model/derived.hpp"

namespace gpdpfa::detail {

template <class Real>
class Assignments {
 public:
  Assignments(const Layout& layout, bool is_binary)
      : batches_(group_features<Real>(layout, is_binary)),
        assignments_(batches_.size()),
        homes_(layout.n_own_features()),
        is_binary_(is_binary) {
    for (std::size_t b = 0; b < batches_.size(); ++b) {
      for (std::size_t g = 0; g < batches_[b].groups.size(); ++g) {
        const FeatureGroup<Real>& group = batches_[b].groups[g];
        for (std::size_t lane = 0; lane < group.size; ++lane) {
          homes_[column(group, lane)] = {static_cast<std::uint32_t>(b),
                                         static_cast<std::uint16_t>(g),
                                         static_cast<std::uint16_t>(lane)};
        }
      }
    }
  }

  [[nodiscard]] std::size_t size() const { return batches_.size(); }
  [[nodiscard]] const FeatureBatch<Real>& batch(std::size_t b) const { return batches_[b]; }
  Assignment<Real>& operator[](std::size_t b) { return assignments_[b]; }

  void read(const Layout& layout, const State& state, std::size_t threads) {
    const std::vector<Source> sources = find_sources(layout, state);
    parallel_for(size(), threads, [&](std::size_t b, std::size_t) {
      assignments_[b] = {};
      for (const FeatureGroup<Real>& group : batches_[b].groups) {
        read_lists(group, sources, assignments_[b]);
        if (!state.tokens.empty()) read_tokens(batches_[b], group, sources, assignments_[b]);
      }
      std::vector<Index>& clusters = assignments_[b].clusters;
      if (!state.tokens.empty()) clusters.resize(clusters.size() + simd::lanes<Real>);
    });
  }

  // Of one of the own blocks.
  void write_counts(const Layout& layout, std::size_t own, BlockCounts& block) const {
    const auto homes = std::span(homes_).subspan(layout.first_column(own), block.sizes.size());
    std::size_t n_entries = 0;
    for (std::size_t v = 0; v < homes.size(); ++v)
      n_entries += block.sizes[v] = list_size(homes[v]);
    reserve_tightly(block.factors, n_entries);
    reserve_tightly(block.counts, n_entries);
    block.factors.resize(n_entries);
    block.counts.resize(n_entries);
    for (std::size_t v = 0, i = 0; v < homes.size(); ++v) {
      if (block.sizes[v] == 0) continue;
      const auto [b, group, lane] = homes[v];
      for (const ListRow<Real>& row : assignments_[b].lists_of(group).first(block.sizes[v])) {
        block.factors[i] = static_cast<Factor>(row.factors[lane]);
        block.counts[i++] = static_cast<std::int64_t>(row.counts[lane]);
      }
    }
  }

  // By block.
  [[nodiscard]] std::vector<std::vector<Token>> tokens(const Layout& layout,
                                                       std::size_t threads) const {
    std::vector<std::size_t> sizes(homes_.size());
    for_all_clusters(threads, [&](std::size_t v, Index one, bool) { sizes[v] += n_tokens(one); });
    std::vector<std::vector<Token>> blocks(layout.n_own_blocks());
    std::vector<Token*> next(homes_.size());
    for (std::size_t own = 0; own < blocks.size(); ++own) {
      const std::size_t first = layout.first_column(own);
      const auto own_sizes = std::span(sizes).subspan(first, layout.block_starts(own).size() - 1);
      blocks[own].resize(std::reduce(own_sizes.begin(), own_sizes.end()));
      std::exclusive_scan(own_sizes.begin(), own_sizes.end(), &next[first], blocks[own].data());
    }
    for_all_clusters(threads, [&](std::size_t v, Index one, bool is_last) {
      next[v] = std::fill_n(next[v], n_tokens(one), static_cast<Token>(one & no_factor));
      next[v][-1] |= is_last ? ends_cell : Token{0};
    });
    return blocks;
  }

 private:
  using Index = simd::Index<Real>;
  static constexpr std::uint32_t no_batch = std::numeric_limits<std::uint32_t>::max();

  struct Home {
    std::uint32_t batch = no_batch;  // For a feature without cells
    std::uint16_t group = 0;
    std::uint16_t lane = 0;
  };
  // Where a feature's part of a state starts.
  struct Source {
    std::span<const Factor> factors;
    const std::int64_t* counts = nullptr;
    const Token* tokens = nullptr;
  };

  static std::size_t column(const FeatureGroup<Real>& group, std::size_t lane) {
    return static_cast<std::size_t>(group.columns[lane]);
  }
  static std::size_t n_tokens(Index one) {
    return static_cast<std::size_t>(std::max<Index>(one >> cluster::size_shift, 1));
  }

  [[nodiscard]] Factor list_size(Home home) const {
    if (home.batch == no_batch) return 0;
    return static_cast<Factor>(assignments_[home.batch].list_sizes[home.group][home.lane]);
  }

  // Calls visit(column, cluster, whether it ends its cell), in order within each feature.
  void for_all_clusters(std::size_t threads, auto visit) const {
    parallel_for(size(), threads, [&](std::size_t b, std::size_t) {
      const FeatureBatch<Real>& batch = batches_[b];
      for_each_cluster(batch, assignments_[b],
                       [&](const auto& group, std::size_t row, std::size_t lane, Index one) {
                         const bool goes_on =
                             (one & cluster::has_more) != 0 ||
                             (row + 1 < group.end_row && batch.places_in(row + 1)[lane] > 0);
                         visit(column(group, lane), one, !goes_on);
                       });
    });
  }

  static std::vector<Source> find_sources(const Layout& layout, const State& state) {
    std::vector<Source> sources;
    sources.reserve(layout.n_own_features());
    for (std::size_t own = 0; own < layout.n_own_blocks(); ++own) {
      const auto& [sizes, factors, counts] = state.feature_counts[own];
      const auto starts = layout.block_starts(own);
      const Token* token = state.tokens.empty() ? nullptr : state.tokens[own].data();
      for (std::size_t v = 0, first = 0; v < sizes.size(); first += sizes[v++]) {
        sources.push_back(
            {std::span(factors).subspan(first, sizes[v]), counts.data() + first, token});
        for (auto cells = starts[v + 1] - starts[v]; token != nullptr && cells > 0; ++token) {
          cells -= *token >= ends_cell ? 1 : 0;
        }
      }
    }
    return sources;
  }

  static void read_lists(const FeatureGroup<Real>& group, std::span<const Source> sources,
                         Assignment<Real>& assignment) {
    std::vector<ListRow<Real>> lists;
    for (std::size_t lane = 0; lane < group.size; ++lane) {
      const Source& source = sources[column(group, lane)];
      lists.resize(std::max(lists.size(), source.factors.size()));
      for (std::size_t i = 0; i < source.factors.size(); ++i) {
        lists[i].factors[lane] = source.factors[i];
        lists[i].counts[lane] = static_cast<Real>(source.counts[i]);
      }
    }
    assignment.add_lists(lists);
  }

  void read_tokens(const FeatureBatch<Real>& batch, const FeatureGroup<Real>& group,
                   std::span<const Source> sources, Assignment<Real>& assignment) const {
    std::array<const Token*, simd::lanes<Real>> next{};
    for (std::size_t i = 0; i < group.size; ++i) next[i] = sources[column(group, i)].tokens;
    for (std::size_t row = group.first_row; row < group.end_row; ++row) {
      for (unsigned round = simd::bits(batch.steps[row] >= 0); round != 0;) {
        simd::for_each_lane(round, [&](std::size_t lane) {
          const bool is_latent = is_binary_ || batch.places_in(row)[lane] < 0;
          assignment.clusters.push_back(take_cluster(next[lane], is_latent));
          if ((assignment.clusters.back() & cluster::has_more) == 0) round &= ~(1U << lane);
        });
      }
    }
  }

  // In a latent cell, a run of tokens of one factor.
  static Index take_cluster(const Token*& next, bool is_latent) {
    const Factor k = factor_of(*next);
    Index size = 0;
    bool has_more = false;
    do {
      has_more = *next++ < ends_cell && is_latent;
    } while (++size < cluster::largest_size && has_more && factor_of(*next) == k);
    return k | (has_more ? cluster::has_more : 0) |
           (k == no_factor ? 0 : size << cluster::size_shift);
  }

  std::vector<FeatureBatch<Real>> batches_;
  std::vector<Assignment<Real>> assignments_;
  std::vector<Home> homes_;  // By column
  bool is_binary_;
};

}  // namespace gpdpfa::detail
