// Takes one block's features through `TokenAllocator`, in groups of like length, and puts their
// new tokens and counts back in order.
#pragma once

#include <numeric>
#include <vector>

#include "gpdpfa/allocation/request.hpp"
#include "gpdpfa/allocation/token_allocator.hpp"

namespace gpdpfa {

// A missing cell counts as one.
inline std::int64_t seen_tokens(const Data& data, std::size_t column) {
  std::int64_t sum = 0;
  for (auto cell = data.column_starts[column]; cell < data.column_starts[column + 1]; ++cell) {
    sum += std::abs(data.counts[static_cast<std::size_t>(cell)]);
  }
  return sum;
}

// A block's features that have cells, the longest first.
inline std::vector<std::uint32_t> longest_first(const Layout& layout, std::size_t own) {
  std::vector<std::int64_t> lengths(layout.block_starts(own).size() - 1);
  std::vector<std::uint32_t> order;
  order.reserve(lengths.size());
  for (std::uint32_t v = 0; v < lengths.size(); ++v) {
    lengths[v] = seen_tokens(layout.data(), layout.first_column(own) + v);
    if (lengths[v] > 0) order.push_back(v);
  }
  std::ranges::sort(order, {}, [&](std::uint32_t v) { return std::pair(-lengths[v], v); });
  return order;
}

// One thread's workspace.
template <class Likelihood, class Real>
class alignas(64) TokenBlock {
 public:
  // A block that has no tokens gets them, guided by its counts. Returns the cells' log odds.
  double allocate(Stream& rng, const AllocationRequest<Real>& request, const StepOdds<Real>& odds,
                  std::size_t own, std::span<const std::uint32_t> order, const State& state) {
    const Layout& layout = request.layout;
    starts_ = layout.block_starts(own);
    old_counts_ = &state.feature_counts[own];
    const std::vector<Token>& old_tokens = state.tokens[own];
    index(old_tokens);
    double log_odds = 0;
    for (std::size_t first = 0; first < order.size(); first += width) {
      const auto group = order.subspan(first, std::min(width, order.size() - first));
      typename Allocator::Features features{layout.data().steps.data() + starts_.front(),
                                            layout.data().counts.data() + starts_.front(),
                                            old_tokens.empty() ? nullptr : old_tokens.data()};
      for (std::size_t lane = 0; lane < group.size(); ++lane) {
        const std::size_t v = group[lane];
        features.cells[lane] = static_cast<Index>(starts_[v] - starts_.front());
        features.ends[lane] = static_cast<Index>(starts_[v + 1] - starts_.front());
        features.first_tokens[lane] = first_tokens_[features.cells[lane]];
        if constexpr (Likelihood::has_bursts) {
          features.log_dispersions[lane] =
              static_cast<Real>(state.log_dispersions[layout.first_column(own) + v]);
        }
      }
      fill_urns(group, odds);
      log_odds += allocator_.allocate(rng, odds, static_cast<Real>(eta_of(request.prior, state)),
                                      features, layout.has_missing_cells(), request.measure);
      stage(group);
    }
    return log_odds;
  }

  // The result of `allocate`.
  void store(BlockCounts& counts, std::vector<Token>& tokens) const {
    resize_tightly(tokens, n_tokens_);
    resize_tightly(counts.factors, n_entries_);
    resize_tightly(counts.counts, n_entries_);
    for (std::size_t v = 0, token = 0, entry = 0; v < staged_.size(); ++v) {
      const Staged& own = staged_[v];
      std::copy_n(tokens_.data() + own.first_token, own.n_tokens, tokens.data() + token);
      token += own.n_tokens;
      counts.sizes[v] = static_cast<Factor>(own.n_entries);
      for (const Entry& one : std::span(entries_).subspan(own.first_entry, own.n_entries)) {
        counts.factors[entry] = one.factor;
        counts.counts[entry++] = one.count;
      }
    }
  }

 private:
  using Allocator = TokenAllocator<Likelihood, Real>;
  using Index = simd::Index<Real>;
  static constexpr std::size_t width = simd::lanes<Real>;

  struct Entry {
    Factor factor;
    std::int32_t count;
  };
  // Where a feature's new tokens and entries wait.
  struct Staged {
    std::size_t first_token = 0;
    std::size_t n_tokens = 0;
    std::size_t first_entry = 0;
    std::size_t n_entries = 0;
  };

  // The state's vectors would otherwise double.
  static void resize_tightly(auto& values, std::size_t size) {
    if (size > values.capacity() || size < values.capacity() / 2) {
      std::remove_reference_t<decltype(values)>().swap(values);
      values.reserve(size + size / 16);
    }
    values.resize(size);
  }

  void index(std::span<const Token> tokens) {
    first_tokens_.resize(static_cast<std::size_t>(starts_.back() - starts_.front()) + 1);
    first_tokens_[0] = 0;
    for (std::size_t i = 0, cell = 0; i < tokens.size(); ++i) {
      first_tokens_[cell + 1] = static_cast<Index>(i + 1);
      cell += tokens[i] >= ends_cell ? 1 : 0;
    }
    const std::vector<Factor>& sizes = old_counts_->sizes;
    first_entries_.resize(sizes.size());
    std::exclusive_scan(sizes.begin(), sizes.end(), first_entries_.begin(), std::size_t{0});
    staged_.assign(sizes.size(), {});
    n_tokens_ = n_entries_ = 0;
  }

  // What a factor that has no weight left may still hold is dropped.
  void fill_urns(std::span<const std::uint32_t> group, const StepOdds<Real>& odds) {
    const auto& [sizes, factors, counts] = *old_counts_;
    std::size_t longest = 0;
    for (const std::size_t v : group) longest = std::max<std::size_t>(longest, sizes[v]);
    Urns<Real>& urns = allocator_.urns();
    urns.reset(longest, odds);
    for (std::size_t lane = 0; lane < group.size(); ++lane) {
      const std::size_t first = first_entries_[group[lane]];
      for (std::size_t i = 0; i < sizes[group[lane]]; ++i) {
        if (factors[first + i] >= odds.n_factors()) continue;
        urns.put(lane, i, factors[first + i], static_cast<Real>(counts[first + i]));
      }
    }
  }

  // It writes each candidate and keeps those that count, since a branch could not be foreseen.
  void stage(std::span<const std::uint32_t> group) {
    const auto rows = allocator_.rows();
    const Urns<Real>& urns = allocator_.urns();
    tokens_.resize(std::max(tokens_.size(), n_tokens_ + width * rows.size()));
    entries_.resize(std::max(entries_.size(), n_entries_ + width * urns.size()));
    for (std::size_t lane = 0; lane < group.size(); ++lane) {
      Staged own{n_tokens_, 0, n_entries_, 0};
      for (const auto& row : rows) {
        tokens_[own.first_token + own.n_tokens] = static_cast<Token>(row[lane]);
        own.n_tokens += row[lane] != Allocator::no_token ? 1 : 0;
      }
      for (std::size_t place = 0; place + 1 < urns.size(); ++place) {
        const auto count = static_cast<std::int32_t>(urns.count(lane, place));
        entries_[own.first_entry + own.n_entries] = {static_cast<Factor>(urns.factor(lane, place)),
                                                     count};
        own.n_entries += count > 0 ? 1 : 0;
      }
      staged_[group[lane]] = own;
      n_tokens_ += own.n_tokens;
      n_entries_ += own.n_entries;
    }
  }

  Allocator allocator_;
  std::span<const std::int64_t> starts_;
  const BlockCounts* old_counts_ = nullptr;
  std::vector<Index> first_tokens_;         // By cell
  std::vector<std::size_t> first_entries_;  // By feature
  std::vector<Staged> staged_;
  std::vector<Token> tokens_;
  std::vector<Entry> entries_;
  std::size_t n_tokens_ = 0;
  std::size_t n_entries_ = 0;
};

}  // namespace gpdpfa
