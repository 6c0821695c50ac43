// Merges and splits of the factors in a state.
#pragma once

#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/random/binomial.hpp"
#include "gpdpfa/detail/search/census.hpp"

namespace gpdpfa::detail {

struct Pair {
  Factor first;
  Factor second;
};

// This share of the first factor has the loadings of the second.
struct Transfer {
  Pair pair;
  double share;
};

class Moves {
 public:
  Moves(const Layout& layout, State& state) : layout_(layout), state_(state) {}

  // The first of each pair takes over the second.
  void merge(std::span<const Pair> pairs, const Census& census) {
    if (pairs.empty()) return;
    for (const auto [j, k] : pairs) {
      const double part = static_cast<double>(census.counts[k]) /
                          static_cast<double>(census.counts[j] + census.counts[k]);
      const double lambda = std::lerp(state_.lambda[0][j], state_.lambda[0][k], part);
      absorb(j, k, 1);
      for (std::size_t t = 0; t < layout_.n_steps(); ++t)
        state_.theta[t][j] *= state_.lambda[0][j] / std::max(lambda, 1e-100);
      state_.lambda[0][j] = lambda;
      if (Table<double>& etas = state_.factor_eta; etas.rows() > 0) {
        etas[0][j] = std::max(etas[0][j], etas[0][k]);
      }
      for (std::size_t to = 0; to < state_.transitions.rows(); ++to) {
        state_.transitions[j][to] =
            std::lerp(state_.transitions[j][to], state_.transitions[k][to], part);
      }
      for (Table<double>* table : {&state_.theta0, &state_.transitions, &state_.popularity}) {
        move(*table, k, j, [](std::size_t) { return 1.0; });
      }
    }
    std::vector<Factor> names = own_names();
    for (const auto [j, k] : pairs) names[k] = j;
    rename(names);
  }

  void transfer(std::span<const Transfer> transfers, const Census& census) {
    for (const auto& [pair, share] : transfers) absorb(pair.second, pair.first, share);
    std::vector<const Transfer*> by_giver(census.counts.size());
    for (const Transfer& one : transfers) by_giver[one.pair.first] = &one;
    state_.tokens.clear();
    rewrite_counts([&](std::size_t, std::size_t, Entries& entries) {
      for (std::size_t i = 0, size = entries.size(); i < size; ++i) {
        if (by_giver[entries[i].factor] == nullptr) continue;
        const auto [pair, share] = *by_giver[entries[i].factor];
        const auto old = std::span(entries).first(size);
        const auto taker = std::ranges::find(old, pair.second, &Entry::factor);
        const double held = taker == old.end() ? 0 : static_cast<double>(taker->count);
        const double scale = share * static_cast<double>(census.counts[pair.first]) /
                             static_cast<double>(census.counts[pair.second]);
        const std::int64_t moved =
            share == 1 ? entries[i].count
                       : std::min<std::int64_t>(entries[i].count, std::llround(scale * held));
        entries[i].count -= moved;
        entries.push_back({pair.second, moved});
      }
    });
  }

  // The second of each pair, which must be empty, takes part of the first: mostly its later
  // steps, or mostly a random half of its features.
  void split(Key key, std::span<const Pair> pairs, bool in_time) {
    if (pairs.empty()) return;
    constexpr double lean = 0.4;
    Stream rng(key);
    for (const auto [j, k] : pairs) {
      copy_parameters(j, k, 0.5);
      const std::size_t cut = step_at_quantile(j, 0.25 + rng.uniform() / 2);
      move(state_.theta, j, k,
           [&](std::size_t t) { return !in_time ? 0.5 : (t > cut ? 0.5 + lean : 0.5 - lean); });
    }
    std::vector<std::size_t> places(state_.lambda.columns(), pairs.size());
    for (std::size_t p = 0; p < pairs.size(); ++p) places[pairs[p].first] = p;
    state_.tokens.clear();
    rewrite_counts([&](std::size_t block, std::size_t v, Entries& entries) {
      if (v == 0) rng = Stream(key / block);
      std::ranges::sort(entries, {},
                        [&](Entry one) { return std::pair(places[one.factor], one.factor); });
      for (std::size_t i = 0, size = entries.size(); i < size; ++i) {
        if (places[entries[i].factor] == pairs.size()) return;
        const double tilt = in_time ? 0 : (rng.uniform() < 0.5 ? lean : -lean);
        const std::int64_t moved = binomial(rng, entries[i].count, 0.5 + tilt);
        entries[i].count -= moved;
        entries.push_back({pairs[places[entries[i].factor]].second, moved});
      }
    });
  }

  // Puts the factors in use first, so that the others fill whole vectors, which cost little.
  void pack(const Census& census) {
    std::vector<Pair> swaps;
    for (std::size_t hole = 0, last = census.n_used(); hole < census.n_used(); ++hole) {
      if (census.counts[hole] > 0) continue;
      while (census.counts[last] == 0) ++last;
      swaps.push_back({static_cast<Factor>(hole), static_cast<Factor>(last++)});
    }
    if (swaps.empty()) return;
    for (Table<double>* table :
         {&state_.lambda, &state_.theta0, &state_.theta, &state_.effects, &state_.transitions,
          &state_.popularity, &state_.factor_eta, &state_.slopes}) {
      for (std::size_t row = 0; row < table->rows(); ++row) {
        for (const auto [j, k] : swaps) std::swap((*table)[row][j], (*table)[row][k]);
      }
    }
    for (std::size_t to = 0; to < state_.transitions.rows(); ++to) {
      for (const auto [j, k] : swaps)
        std::swap(state_.transitions[j][to], state_.transitions[k][to]);
    }
    std::vector<Factor> names = own_names();
    for (const auto [j, k] : swaps) std::swap(names[j], names[k]);
    rename(names);
  }

 private:
  struct Entry {
    Factor factor;
    std::int64_t count;
  };
  using Entries = std::vector<Entry>;

  // Gives an empty factor the weight and effects of another, a share of its start and its
  // transitions, and as yet no theta.
  void copy_parameters(Factor from, Factor to, double share) {
    for (Table<double>* table :
         {&state_.lambda, &state_.effects, &state_.factor_eta, &state_.slopes}) {
      for (std::size_t row = 0; row < table->rows(); ++row) (*table)[row][to] = (*table)[row][from];
    }
    if (state_.transitions.rows() > 0) {
      std::copy_n(state_.transitions[from], state_.transitions.columns(), state_.transitions[to]);
    }
    for (Table<double>* table : {&state_.theta0, &state_.transitions, &state_.popularity}) {
      move(*table, from, to, [share](std::size_t) { return share; });
    }
    for (std::size_t t = 0; t < layout_.n_steps(); ++t) state_.theta[t][to] = 0;
  }

  [[nodiscard]] double expected_count(Factor k) const {
    double sum = 1e-100;
    for (std::size_t t = 0; t < layout_.n_steps(); ++t)
      sum += layout_.data().exposure[t] * strength(layout_, state_, t, k);
    return sum;
  }

  // Moves a share of one factor's strength to another. Levels and effects are mixed apart: an
  // effect can be nearly zero, and a theta that made up for it would be enormous.
  void absorb(Factor to, Factor from, double share) {
    const double moved = share * expected_count(from);
    const double total = moved + expected_count(to);
    const auto mix = [&](Table<double>& table, std::size_t first, std::size_t end) {
      double own = 1e-100;
      double other = 1e-100;
      for (std::size_t row = first; row < end; ++row) {
        own += table[row][to];
        other += table[row][from];
      }
      for (std::size_t row = first; row < end; ++row) {
        table[row][to] = std::lerp(table[row][to], table[row][from] / other * own, moved / total);
      }
    };
    for (std::size_t j = 0; j < layout_.data().covariates.size(); ++j) {
      mix(state_.effects, layout_.first_effect(j), layout_.first_effect(j + 1));
    }
    for (std::size_t j = 0; j < state_.slopes.rows(); ++j) {
      state_.slopes[j][to] = std::lerp(state_.slopes[j][to], state_.slopes[j][from], moved / total);
    }
    mix(state_.theta, 0, layout_.n_steps());
    const double scale = total / expected_count(to);
    for (std::size_t t = 0; t < layout_.n_steps(); ++t) {
      state_.theta[t][to] *= scale;
      state_.theta[t][from] *= 1 - share;
    }
  }

  // Moves a share of each row's entry from one column to another.
  static void move(Table<double>& table, Factor from, Factor to, auto share) {
    for (std::size_t row = 0; row < table.rows(); ++row) {
      const double moved = share(row) * table[row][from];
      table[row][to] += moved;
      table[row][from] -= moved;
    }
  }

  [[nodiscard]] std::size_t step_at_quantile(Factor k, double quantile) const {
    std::vector<double> running(layout_.n_steps());
    double sum = 0;
    for (std::size_t t = 0; t < running.size(); ++t) {
      running[t] = sum += layout_.data().exposure[t] * state_.theta[t][k];
    }
    return static_cast<std::size_t>(std::ranges::lower_bound(running, quantile * sum) -
                                    running.begin());
  }

  [[nodiscard]] std::vector<Factor> own_names() const {
    std::vector<Factor> names(state_.lambda.columns());
    std::iota(names.begin(), names.end(), Factor{0});
    return names;
  }

  // Factor k's counts and tokens go to names[k].
  void rename(std::span<const Factor> names) {
    rewrite_counts([&](std::size_t, std::size_t, Entries& entries) {
      for (Entry& entry : entries) entry.factor = names[entry.factor];
    });
    for (std::vector<Token>& block : state_.tokens) {
      for (Token& token : block) {
        if (factor_of(token) == no_factor) continue;
        token = static_cast<Token>(names[factor_of(token)] | (token & ends_cell));
      }
    }
  }

  // Calls change(block, feature in it, entries) for each feature in order. It may leave a factor
  // twice, or with no count.
  void rewrite_counts(auto change) {
    Entries entries;
    for (std::size_t own = 0; own < state_.feature_counts.size(); ++own) {
      const BlockCounts old = state_.feature_counts[own];
      BlockCounts& block = state_.feature_counts[own];
      block.clear();
      for (std::size_t v = 0, i = 0; v < old.sizes.size(); ++v) {
        entries.clear();
        for (const std::size_t end = i + old.sizes[v]; i < end; ++i) {
          entries.push_back({old.factors[i], old.counts[i]});
        }
        change(layout_.first_block() + own, v, entries);
        append(entries, block);
      }
    }
  }

  static void append(Entries& entries, BlockCounts& block) {
    std::ranges::sort(entries, {}, &Entry::factor);
    block.sizes.push_back(0);
    for (const auto [k, count] : entries) {
      if (count == 0) continue;
      if (block.sizes.back() > 0 && block.factors.back() == k) {
        block.counts.back() += count;
        continue;
      }
      ++block.sizes.back();
      block.factors.push_back(k);
      block.counts.push_back(count);
    }
  }

  const Layout& layout_;
  State& state_;
};

}  // namespace gpdpfa::detail
