// One set of gamma chains, with the counts that it is drawn from.
#pragma once

#include <utility>
#include <vector>

#include "gpdpfa/detail/allocation/step_counts.hpp"
#include "gpdpfa/detail/allocation/step_weights.hpp"
#include "gpdpfa/detail/dynamics/chains.hpp"

namespace gpdpfa::detail {

struct Layer {
  explicit Layer(Data data) : layout(std::move(data), 1) {}

  // Once every thread has added its counts.
  void merge_counts(const Prior& prior, const Exchange& exchange, std::size_t threads) {
    counts.merge(Slots(prior.n_factors).factors(), exchange, threads);
    totals.assign(simd::padded<std::int64_t>(prior.n_factors), 0);
    for (std::size_t t = 0; t < layout.n_steps(); ++t) {
      const std::int64_t* row = counts.by_step()[t];
      for (std::size_t k = 0; k < prior.n_factors; ++k) totals[k] += row[k];
    }
  }

  // The paper's sweep, from its allocation on.
  void draw_chains(Key key, const Prior& prior, bool rescales, std::size_t threads) {
    Chains chains({layout, prior, counts.by_step(), 1, false}, key, threads, memory, state);
    chains.draw_effects();
    if (rescales) chains.rescale();
    chains.draw_theta();
    counts.note_cleared();
    chains.draw_rates();
    chains.draw_weights(totals);
  }

  Layout layout;
  State state;
  StepCounts counts;
  std::vector<std::int64_t> totals;  // By factor; padded with zeros
  ChainMemory memory;
};

}  // namespace gpdpfa::detail
