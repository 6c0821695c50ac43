// Tensors: phi[k, (i, j, ...)] = phi1[k, i] phi2[k, j] ..., each a Dirichlet over one mode.
//
// Only combinations that occur are features. The others are observed zeros, which cost nothing
// because phi adds up to 1 over all of them. The state holds counts by mode, a block for each.
//
// An undirected pair has 2 phi[k, i] phi[k, j], and a self-loop phi[k, i]^2, from one Dirichlet.
// These add up to 1 too, and each count adds to both of its ends.
#pragma once

#include <vector>

#include "gpdpfa/detail/allocation/drawn/loadings.hpp"

namespace gpdpfa::detail {

// The Dirichlet that a mode's loadings come from.
inline std::size_t dirichlet_of(const Data& data, std::size_t mode) {
  return data.undirected ? 0 : mode;
}

// The loadings of `size` features from `first` on. `mode_row(d, level)` is a row of Dirichlet d's.
template <class Real>
void multiply_modes(const Data& data, std::size_t first, std::size_t size, auto mode_row,
                    Table<Real>& product) {
  for (std::size_t v = 0; v < size; ++v) {
    Real* out = product[v];
    for (std::size_t m = 0; m < data.modes.size(); ++m) {
      const Real* row =
          mode_row(dirichlet_of(data, m), static_cast<std::size_t>(data.modes[m].of[first + v]));
      for (std::size_t k = 0; k < product.stride(); k += simd::lanes<Real>) {
        simd::store(out + k,
                    m == 0 ? simd::load(row + k) : simd::load(row + k) * simd::load(out + k));
      }
    }
    if (data.undirected && data.modes[0].of[first + v] != data.modes[1].of[first + v]) {
      for (Real& loading : std::span(out, product.stride())) loading *= 2;
    }
  }
}

template <class Real>
class Modes {
 public:
  void draw(Key key, const State& state, const StepWeights<Real>& weights,
            std::span<const double> etas, Loadings mode, std::size_t threads) {
    const std::size_t n_factors = state.lambda.columns();
    const std::vector<double> whole(n_factors, 1);
    loadings_.resize(state.feature_counts.size());
    counts_.resize(loadings_.size());
    parallel_for(loadings_.size(), threads, [&](std::size_t m, std::size_t) {
      Stream rng(key / m);
      loadings_[m].draw(rng, state.feature_counts[m], weights, whole.data(), etas, mode);
      counts_[m].reshape(state.feature_counts[m].sizes.size(), n_factors);
      std::ranges::fill(counts_[m].cells(), 0);
    });
  }

  [[nodiscard]] const Real* row(std::size_t mode, std::size_t level) const {
    return loadings_[mode].row(level);
  }

  // Any thread may call it, with the counts of the features from `first` on.
  void add(const Data& data, std::size_t first, const BlockCounts& block) {
    for (std::size_t m = 0; m < data.modes.size(); ++m) {
      Table<std::int64_t>& counts = counts_[dirichlet_of(data, m)];
      for_each_count(block, [&](std::size_t v, Factor k, std::int64_t count) {
        const auto level = static_cast<std::size_t>(data.modes[m].of[first + v]);
        __atomic_fetch_add(counts[level] + k, count, __ATOMIC_RELAXED);
      });
    }
  }

  void store_counts(std::size_t threads, State& state) const {
    parallel_for(counts_.size(), threads, [&](std::size_t m, std::size_t) {
      BlockCounts& block = state.feature_counts[m];
      block.clear();
      for (std::size_t level = 0; level < counts_[m].rows(); ++level) {
        block.append({counts_[m][level], counts_[m].columns()});
      }
    });
  }

 private:
  std::vector<BlockLoadings<Real>> loadings_;
  std::vector<Table<std::int64_t>> counts_;
};

}  // namespace gpdpfa::detail
