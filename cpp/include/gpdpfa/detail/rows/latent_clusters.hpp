// The latent counts behind a one in each lane, given the rest of its row.
//
// A factor's is negative binomial, with the shape w + n and the odds p phi: a Poisson number of
// clusters, each of logarithmic size. Clusters of size j have the rate (w + n) (p phi)^j / j. They
// are proposed as if only the first power of p stood there, so that one table of -ln(1 - phi)
// serves all rows, and are kept with the chance p^(j - 1). A one needs at least one that is kept.
#pragma once

#include <algorithm>
#include <array>
#include <stdexcept>
#include <vector>

#include "gpdpfa/detail/random/poisson.hpp"
#include "gpdpfa/detail/rows/job.hpp"
#include "gpdpfa/detail/rows/row_odds.hpp"

namespace gpdpfa::detail {

inline constexpr const char* runaway =
    "a row has many millions of latent counts: take its ones as counts, with the Poisson "
    "likelihood";

template <class Real>
class LatentClusters {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;

  // `odds` has weighed the urns with these loadings, and `rates` are its totals times p.
  void draw(Stream& rng, const RowOdds<Real>& odds, BoundedLoadings<Real> loadings,
            const simd::Word<Real>* offsets, const std::array<Real, width>& p, Reals rates,
            Indices wanted) {
    size_ = 0;
    n_counts_ = 0;
    for (bool is_first_try = true; simd::any(wanted); is_first_try = false) {
      const Indices proposals = count_proposals(rng, rates, wanted);
      const std::size_t room = size_ + static_cast<std::size_t>(simd::sum(proposals)) + width + 1;
      if (keys_.size() < room) {
        keys_.resize(2 * room);
        sizes_.resize(2 * room);
      }
      bool has_dropped = false;
      odds.draw(rng, proposals, [&](Indices lanes, Indices picks, Index n) {
        const auto places = simd::look_up<1>(offsets, lanes) + std::bit_cast<Words>(picks);
        const Indices is_there = simd::lane_numbers<Index>() < n;
        Indices is_kept = is_there & ~loadings.rejects(rng, places, is_there);
        Reals sizes = draw_sizes(rng, loadings, places, is_kept);
        if (simd::any(sizes > 1)) {
          const Reals log_p = simd::log(simd::look_up<1>(p.data(), lanes));
          is_kept &= rng.uniforms<Real>() < simd::exp((sizes - 1) * log_p);
          sizes = is_kept ? sizes : Reals{};
          n_counts_ += simd::sum(sizes);
          if (n_counts_ > most_in_a_place) throw std::overflow_error(runaway);
        }
        has_dropped |= simd::any(is_there & ~is_kept);
        simd::store_selected(&keys_[size_], (lanes << 16) | picks, simd::bits(is_kept));
        size_ += simd::store_selected(&sizes_[size_], __builtin_convertvector(sizes, Indices),
                                      simd::bits(is_kept));
      });
      if (!is_first_try) sort_by_lane();
      wanted = has_dropped ? wanted & ~have_clusters() : Indices{};
    }
  }

  // Joins neighbours of one factor. Returns the end of what it has written from `begin` on.
  std::size_t write(std::vector<Cluster>& clusters, std::size_t begin) {
    const std::size_t room =
        begin + 2 * size_ + static_cast<std::size_t>(n_counts_) / largest_cluster + 2;
    if (clusters.size() < room) clusters.resize(2 * room);
    keys_[size_] = -1;
    Cluster* out = &clusters[begin];
    Index size = 0;
    for (std::size_t i = 0; i < size_; ++i) {
      const bool goes_on = keys_[i + 1] == keys_[i] && size + sizes_[i] <= largest_cluster;
      const Index factor = keys_[i] & no_factor;
      size += sizes_[i];
      out = write_clusters(out, factor, size, keys_[i + 1] >> 16 != keys_[i] >> 16) -
            (goes_on ? 1 : 0);
      size = goes_on ? size : 0;
    }
    return static_cast<std::size_t>(out - clusters.data());
  }

 private:
  using Words = simd::Vec<simd::Word<Real>>;
  static constexpr Real most_in_a_place = 1 << 22;

  static Indices count_proposals(Stream& rng, Reals rates, Indices wanted) {
    const Indices is_large = wanted & (rates >= Real{largest_small_rate});
    const Reals counts = truncated_poisson_by_inversion(rng.uniforms<Real>(),
                                                        (wanted & ~is_large) ? rates : Reals{});
    Indices whole = wanted & __builtin_convertvector(counts, Indices);
    simd::for_each_lane(simd::bits(is_large), [&](std::size_t lane) {
      if (rates[lane] > most_in_a_place) throw std::overflow_error(runaway);
      whole[lane] = static_cast<Index>(truncated_poisson(rng, rates[lane]));
    });
    return whole;
  }

  // Logarithmic. A size can pass 1 only if the second uniform lies below the rate.
  static Reals draw_sizes(Stream& rng, BoundedLoadings<Real> loadings, Words places,
                          Indices wanted) {
    const Reals bounds = simd::by_lane<Real>(
        [&](std::size_t i) { return simd::widen<Real>(loadings.bounds[places[i]]); });
    const Reals u = rng.uniforms<Real>();
    const Reals v = rng.uniforms<Real>();
    const unsigned may_grow = simd::bits(wanted & (v < u * bounds));
    if (may_grow == 0) return Reals{} + 1;
    Reals q{};
    simd::for_each_lane(may_grow, [&](std::size_t i) { q[i] = loadings.exact[places[i]]; });
    return logarithmic(q, u, v);
  }

  [[nodiscard]] Indices have_clusters() const {
    std::array<Index, width> found{};
    for (std::size_t i = 0; i < size_; ++i) found[static_cast<std::size_t>(keys_[i] >> 16)] = -1;
    return simd::load(found.data());
  }

  // By insertion, since all but the last few are in order.
  void sort_by_lane() {
    for (std::size_t end = 1; end < size_; ++end) {
      for (std::size_t i = end; i > 0 && keys_[i - 1] >> 16 > keys_[i] >> 16; --i) {
        std::swap(keys_[i - 1], keys_[i]);
        std::swap(sizes_[i - 1], sizes_[i]);
      }
    }
  }

  std::vector<Index> keys_;  // A lane above a factor
  std::vector<Index> sizes_;
  std::size_t size_ = 0;
  Real n_counts_ = 0;  // In the vectors of clusters that had a large one
};

}  // namespace gpdpfa::detail
