// The factors behind a batch's slots, packed so that the lanes read and write them in step.
//
// A cluster is some counts of one factor in one slot. Each row of slots has rounds of clusters: the
// first round has one for each slot, and the next ones for those slots that have more.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/collapsed/feature_groups.hpp"
#include "gpdpfa/detail/allocation/collapsed/urns.hpp"
#include "gpdpfa/detail/model/tokens.hpp"

namespace gpdpfa::detail {

// A factor in the low 15 bits, whether its slot has more in the next, and then its size. A slot
// with no count has one cluster of `no_factor`, whose size is zero.
namespace cluster {
inline constexpr int has_more = 0x8000;
inline constexpr int size_shift = 16;
inline constexpr int largest_size = 0x7FFF;
}  // namespace cluster

// For a size that changes a little in each sweep: the vector would otherwise double. It may lose
// its contents.
inline void reserve_tightly(auto& values, std::size_t size) {
  if (size <= values.capacity() && size >= values.capacity() / 2) return;
  std::remove_reference_t<decltype(values)>().swap(values);
  values.reserve(size + size / 8);
}

template <class Real>
struct Assignment {
  using Index = simd::Index<Real>;

  std::vector<Index> clusters;  // With a vector of slack; empty if only the lists are known
  std::vector<ListRow<Real>> lists;
  std::vector<simd::Vec<Index>> list_sizes;  // By group
  std::vector<std::size_t> list_starts{0};   // They bound each group's rows of `lists`

  [[nodiscard]] std::span<const ListRow<Real>> lists_of(std::size_t group) const {
    return {lists.data() + list_starts[group], lists.data() + list_starts[group + 1]};
  }

  // Of the next group, without gaps.
  void add_lists(std::span<const ListRow<Real>> rows) {
    simd::Vec<Index> sizes{};
    for (const ListRow<Real>& row : rows) sizes -= row.counts > 0;
    list_sizes.push_back(sizes);
    lists.insert(lists.end(), rows.begin(), rows.end());
    list_starts.push_back(lists.size());
  }

  void clear_lists() {
    lists.clear();
    list_sizes.clear();
    list_starts.resize(1);
  }

  // Copies a thread's scratch, and the first `n_clusters` of its clusters.
  void assign(const Assignment& scratch, std::size_t n_clusters) {
    reserve_tightly(clusters, n_clusters);
    clusters.assign(scratch.clusters.data(), scratch.clusters.data() + n_clusters);
    reserve_tightly(lists, scratch.lists.size());
    lists = scratch.lists;
    list_sizes = scratch.list_sizes;
    list_starts = scratch.list_starts;
  }
};

// Takes the clusters of a row's active slots out of the urns. Returns each one's first factor.
template <class Real, class Indices>
[[gnu::always_inline]] inline Indices release(const simd::Index<Real>*& next, Indices active,
                                              Urns<Real>& urns) {
  simd::read_ahead(next);
  const Indices first = simd::unpack(next, active, Indices{});
  for (Indices old = first;;) {
    urns.remove(old & no_factor,
                __builtin_convertvector(old >> cluster::size_shift, simd::Vec<Real>));
    const Indices has_more = (old & cluster::has_more) != 0;
    if (!simd::any(has_more)) return first & no_factor;
    old = simd::unpack(next, has_more, Indices{});
  }
}

// Calls visit(group, row, lane, cluster) in the order in which the clusters lie.
template <class Real>
void for_each_cluster(const FeatureBatch<Real>& batch, const Assignment<Real>& assignment,
                      auto visit) {
  const auto* next = assignment.clusters.data();
  for (const FeatureGroup<Real>& group : batch.groups) {
    for (std::size_t row = group.first_row; row < group.end_row; ++row) {
      for (unsigned round = simd::bits(batch.steps[row] >= 0); round != 0;) {
        simd::for_each_lane(round, [&](std::size_t lane) {
          if ((*next & cluster::has_more) == 0) round &= ~(1U << lane);
          visit(group, row, lane, *next++);
        });
      }
    }
  }
}

}  // namespace gpdpfa::detail
