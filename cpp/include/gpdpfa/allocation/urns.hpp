// The counts n[v, .] of a feature in each vector lane, as short lists of the factors that it has.
// A draw costs the length of the list, and hardly depends on the number of factors.
#pragma once

#include <vector>

#include "gpdpfa/allocation/step_odds.hpp"

namespace gpdpfa {

template <class Real>
class Urns {
 public:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  // Empty lists, with room for `size` factors that `put` gives and for any that come later.
  void reset(std::size_t size, const StepOdds<Real>& odds) {
    const std::size_t room = size + static_cast<std::size_t>(odds.n_factors()) + 1;
    if (entries_.size() < room) entries_.resize(room);
    size_ = size + 1;
    std::fill_n(entries_.begin(), size_, Entry{});
  }

  void put(std::size_t lane, std::size_t place, Index factor, Real count) {
    entries_[place].factors[lane] = factor;
    entries_[place].counts[lane] = count;
  }
  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] Index factor(std::size_t lane, std::size_t place) const {
    return entries_[place].factors[lane];
  }
  [[nodiscard]] Real count(std::size_t lane, std::size_t place) const {
    return entries_[place].counts[lane];
  }

  // A lane whose factor is not in its list stays as it is.
  void remove(Indices factors, Reals counts) {
    for (Entry& entry : entries()) {
      entry.counts -= ((entry.factors == factors) & (entry.counts > 0)) ? counts : Reals{};
    }
  }

  // A factor that is new to its list takes the first free place. The last place is always free.
  void add(Indices factors, Reals counts) {
    for (Entry& entry : entries()) {
      const auto found = (entry.factors == factors) & (entry.counts > 0);
      entry.counts += found ? counts : Reals{};
      counts = found ? Reals{} : counts;
    }
    for (Entry& entry : entries()) {
      const auto is_free = entry.counts == 0;
      entry.factors = is_free ? factors : entry.factors;
      entry.counts = is_free ? counts : entry.counts;
      counts = is_free ? Reals{} : counts;
    }
    if (simd::any(entries_[size_ - 1].counts > 0)) [[unlikely]]
      entries_[size_++] = {};
  }

  // The sums of odds[t, k] n[v, k]. `find` reads what this leaves, until the next call.
  Reals weigh(const StepOdds<Real>& odds, Indices rows) {
    std::array<const Real*, simd::lanes<Real>> own{};
    for (std::size_t lane = 0; lane < own.size(); ++lane) own[lane] = odds.row(rows[lane]);
    Reals sums{};
    weighed_ = size_ - 1;
    for (Entry& entry : entries().first(weighed_)) {
      entry.starts = entry.counts > 0 ? sums : simd::broadcast(std::numeric_limits<Real>::max());
      // Read from memory, the places need not be picked out of a vector one by one.
      const auto* places = reinterpret_cast<const volatile simd::Word<Real>*>(&entry.factors);
      sums += simd::by_lane<Real>([&](std::size_t lane) { return own[lane][places[lane]]; }) *
              entry.counts;
    }
    return sums;
  }

  // The factors at which those sums pass `targets`.
  [[nodiscard]] Indices find(Reals targets) const {
    Indices factors{};
    for (const Entry& entry : std::span(entries_).first(weighed_)) {
      factors = entry.starts <= targets ? entry.factors : factors;
    }
    return factors;
  }

 private:
  // One place of all the lists. It is free in a lane whose count is zero.
  struct Entry {
    Indices factors{};
    Reals counts{};
    Reals starts{};  // The weight of the places before it
  };

  std::span<Entry> entries() { return {entries_.data(), size_}; }

  std::vector<Entry> entries_;
  std::size_t size_ = 0;
  std::size_t weighed_ = 0;
};

}  // namespace gpdpfa
