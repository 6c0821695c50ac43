// How a sampler runs, as opposed to what it samples.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>

namespace gpdpfa {

// Adds an array up over all shards, in place. Of the reals, only one shard's is not zero at any
// position, so the order of the additions cannot change a bit.
struct Exchange {
  std::function<void(std::span<std::int64_t>)> add_counts = [](std::span<std::int64_t>) {};
  std::function<void(std::span<double>)> add_reals = [](std::span<double>) {};
};

struct Options {
  std::uint64_t seed = 0;
  std::uint64_t chain = 0;
  std::size_t threads = 0;                // Zero asks for OpenMP's default
  std::optional<double> initial_level{};  // Counts a step at the start; by default the data's
  bool frozen = false;  // Holds phi at its mean, lambda and step 0: only theta and c_t move
  Exchange exchange{};
  std::uint64_t n_burnin = 0;  // The first sweeps search for the factors, and are not draws
  // Of the processes that share a RowSampler's rows: this one, and how many there are
  std::size_t rank = 0;
  std::size_t n_ranks = 1;
};

// Wall-clock seconds, added up over the sweeps.
struct Timings {
  double weights = 0;
  double loadings = 0;
  double allocation = 0;
  double chains = 0;
  double hyperparameters = 0;
};

}  // namespace gpdpfa
