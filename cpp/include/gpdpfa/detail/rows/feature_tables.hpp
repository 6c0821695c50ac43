// Features x factors, held whole, since any row may ask for any feature: the loadings, and the
// counts that the next ones are drawn from.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/drawn/loadings.hpp"
#include "gpdpfa/detail/model/stage.hpp"
#include "gpdpfa/detail/rows/row_odds.hpp"

namespace gpdpfa::detail {

template <class Real>
class FeatureTables {
 public:
  using Index = simd::Index<Real>;

  FeatureTables(std::size_t n_features, std::size_t n_factors)
      : slots_(n_factors),
        loadings_(Table<Real>::on_huge_pages(n_features, n_factors)),
        bounds_(Table<simd::Coarse>::on_huge_pages(
            1, (n_features + RowOdds<Real>::slack) * loadings_.stride())),
        counts_(Table<Index>::on_huge_pages(n_features, n_factors)) {}

  [[nodiscard]] const Table<Real>& loadings() const { return loadings_; }
  [[nodiscard]] BoundedLoadings<Real> bounded() const { return {loadings_[0], bounds_[0]}; }
  // All zeros, until allocation adds to it.
  [[nodiscard]] Table<Index>& counts() { return counts_; }

  // Eq. 2.
  void draw_loadings(Key key, const Layout& layout, const Prior& prior, const State& state,
                     Loadings mode, bool as_cluster_rates, std::size_t threads) {
    const std::vector<double> etas = etas_of(prior, state);
    draw_block_shares(key / stage::block_shares, layout, state, etas, mode, {}, threads, shares_);
    workers_.resize(threads);
    parallel_for(layout.blocks().count(), threads, [&](std::size_t block, std::size_t thread) {
      Stream rng(key / stage::features / block);
      BlockLoadings<Real>& own = workers_[thread].loadings;
      own.draw(rng, state.feature_counts[block], slots_, shares_[block], etas, mode);
      const Real* phi = own.row(0);
      const std::size_t first = layout.blocks().begin(block) * loadings_.stride();
      const std::size_t size = layout.blocks().length(block) * loadings_.stride();
      const auto most = simd::broadcast(1 - std::numeric_limits<Real>::epsilon());
      for (std::size_t i = 0; i < size; i += simd::lanes<Real>) {
        auto values = simd::load(phi + i);
        if (as_cluster_rates) values = -simd::log1p(-simd::min(values, most));
        simd::store(loadings_[0] + first + i, values);
        simd::store_bounds(bounds_[0] + first + i, values);
      }
    });
  }

  // Adds the counts up over the ranks, and moves them into `blocks`.
  void take_counts(const Layout& layout, const Options& options, std::size_t threads,
                   std::vector<BlockCounts>& blocks) {
    blocks.resize(layout.blocks().count());
    for (std::size_t block = 0; options.n_ranks > 1 && block < blocks.size(); ++block) {
      const std::span own(counts_[layout.blocks().begin(block)],
                          counts_[layout.blocks().end(block)]);
      std::vector<std::int64_t> wide(own.begin(), own.end());
      options.exchange.add_counts(wide);
      std::ranges::transform(wide, own.begin(),
                             [](std::int64_t n) { return static_cast<Index>(n); });
    }
    parallel_for(blocks.size(), threads, [&](std::size_t block, std::size_t) {
      blocks[block].clear();
      for (std::size_t v = layout.blocks().begin(block); v < layout.blocks().end(block); ++v) {
        move_non_zeros(counts_[v], blocks[block]);
      }
    });
  }

 private:
  struct alignas(64) Worker {
    BlockLoadings<Real> loadings;
  };

  void move_non_zeros(Index* row, BlockCounts& block) const {
    const std::size_t before = block.counts.size();
    take_non_zeros(row, counts_.stride(), [&](std::size_t k, Index count) {
      block.factors.push_back(static_cast<Factor>(k));
      block.counts.push_back(count);
    });
    block.sizes.push_back(static_cast<Factor>(block.counts.size() - before));
  }

  Slots slots_;
  Table<Real> loadings_;
  Table<simd::Coarse> bounds_;  // One row, so that it has the stride of the loadings
  Table<Index> counts_;
  Table<double> shares_;  // Blocks x factors
  std::vector<Worker> workers_;
};

}  // namespace gpdpfa::detail
