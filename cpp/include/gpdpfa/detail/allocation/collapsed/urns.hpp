// The counts n[v, .] of a feature in each vector lane, as short lists of the factors that it has.
// A draw costs the length of the list, and hardly depends on the number of factors.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/collapsed/step_odds.hpp"

namespace gpdpfa::detail {

// One place of all the lists. It is free in a lane whose count is zero.
template <class Real>
struct ListRow {
  simd::Vec<simd::Index<Real>> factors{};
  simd::Vec<Real> counts{};
};

template <class Real>
class Urns {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  // What a factor that has no weight left may still hold is dropped.
  void fill(std::span<const ListRow<Real>> lists, Index n_factors) {
    const std::size_t room = lists.size() + static_cast<std::size_t>(n_factors) + 1;
    if (rows_.size() < room) {
      rows_.resize(room);
      weighed_.resize(room);
    }
    size_ = lists.size();
    for (std::size_t i = 0; i < size_; ++i) {
      const auto is_live = lists[i].factors < n_factors;
      rows_[i] = {is_live & lists[i].factors, is_live ? lists[i].counts : Reals{}};
    }
  }

  // Closes the gaps, and keeps each list's order.
  std::span<const ListRow<Real>> compact() {
    for (bool has_gaps = size_ > 1; has_gaps;) {
      Indices moves{};
      Indices gaps{};
      for (std::size_t i = 0; i + 1 < size_; ++i) {
        const ListRow<Real> next = rows_[i + 1];
        moves |= rows_[i].counts == 0;
        gaps |= moves & (next.counts > 0);
        rows_[i] = {moves ? next.factors : rows_[i].factors, moves ? next.counts : rows_[i].counts};
      }
      rows_[size_ - 1].counts = moves ? Reals{} : rows_[size_ - 1].counts;
      drop_free_rows();
      has_gaps = simd::any(gaps);
    }
    drop_free_rows();
    return rows();
  }

  // A lane whose factor is not in its list stays as it is.
  [[gnu::always_inline]] void remove(Indices factors, Reals counts) {
    for (ListRow<Real>& row : rows()) {
      row.counts = row.factors == factors ? simd::max(row.counts - counts, Reals{}) : row.counts;
    }
  }

  // A factor that is new to its list takes the first free place.
  [[gnu::always_inline]] void add(Indices factors, Reals counts) {
    Reals held{};
    for (ListRow<Real>& row : rows()) {
      const Reals before = row.factors == factors ? row.counts : Reals{};
      row.counts = before > 0 ? row.counts + counts : row.counts;
      held += before;
    }
    counts = held > 0 ? Reals{} : counts;
    if (!simd::any(counts > 0)) return;
    for (ListRow<Real>& row : rows()) {
      const auto is_free = row.counts == 0;
      row.factors = is_free ? factors : row.factors;
      row.counts = is_free ? counts : row.counts;
      counts = is_free ? Reals{} : counts;
    }
    if (simd::any(counts > 0)) rows_[size_++] = {factors, counts};
  }

  // The sums of odds times n[v, k], for the odds that `odds_of` gives a vector of factors. `find`
  // reads what this leaves, until the next call.
  [[gnu::always_inline]] Reals weigh(auto odds_of) {
    Reals sums{};
    Weighed* weighed = weighed_.data();
    n_weighed_ = size_;
    for (const ListRow<Real>& row : rows()) {
      const Reals odds = odds_of(row.counts > 0 ? row.factors : Indices{});  // Fewer cache lines
      *weighed++ = {row.counts > 0 ? sums : Reals{} + std::numeric_limits<Real>::max(), odds};
      sums += odds * row.counts;
    }
    return sums;
  }

  // Where those sums pass `targets`.
  [[nodiscard, gnu::always_inline]] Choice<Real> find(Reals targets) const {
    Choice<Real> found;
    for (std::size_t i = 0; i < n_weighed_; ++i) {
      const auto has_passed = weighed_[i].start <= targets;
      found.factors = has_passed ? rows_[i].factors : found.factors;
      found.odds = has_passed ? weighed_[i].odds : found.odds;
    }
    return found;
  }

 private:
  struct Weighed {
    Reals start;  // The weight of the places before it
    Reals odds;
  };

  std::span<ListRow<Real>> rows() { return {rows_.data(), size_}; }

  void drop_free_rows() {
    while (size_ > 0 && !simd::any(rows_[size_ - 1].counts > 0)) --size_;
  }

  std::vector<ListRow<Real>> rows_;
  std::vector<Weighed> weighed_;
  std::size_t size_ = 0;
  std::size_t n_weighed_ = 0;
};

}  // namespace gpdpfa::detail
