// Eq. 2: phi[k] ~ Dirichlet(eta + n[., k]).
//
// A Dirichlet splits into a Dirichlet over blocks and, independently, one within each block. So
// the blocks' shares come first, and a block's loadings are drawn only when it is allocated.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "gpdpfa/detail/allocation/step_weights.hpp"
#include "gpdpfa/detail/random/gamma.hpp"
#include "gpdpfa/options.hpp"

namespace gpdpfa::detail {

enum class Loadings : std::uint8_t { drawn, expected };

// One row of log_mass: a block's unnormalised share of each factor. Logarithms, because with a
// small eta every gamma of an empty factor can underflow.
inline void draw_block_mass(Stream& rng, const BlockCounts& block, std::span<const double> etas,
                            Loadings mode, std::span<double> log_mass) {
  Ingredients<double> source(rng);
  for (std::size_t k = 0; k < log_mass.size(); ++k) {
    log_mass[k] = etas[k] * static_cast<double>(block.sizes.size());
  }
  for (std::size_t i = 0; i < block.factors.size(); ++i) {
    log_mass[block.factors[i]] += static_cast<double>(block.counts[i]);
  }
  for (std::size_t k = 0; k < log_mass.size(); k += simd::lanes<double>) {
    const auto shape = simd::load(&log_mass[k]);
    simd::store(&log_mass[k],
                mode == Loadings::drawn ? log_gamma(source, shape) : simd::log(shape));
  }
}

// Turns a vector of columns of log masses into shares that add up to 1 over the blocks.
inline void normalize_block_masses(Table<double>& masses, std::size_t column) {
  auto peak = simd::load(masses[0] + column);
  for (std::size_t b = 1; b < masses.rows(); ++b) {
    peak = simd::max(peak, simd::load(masses[b] + column));
  }
  simd::Doubles total{};
  for (std::size_t b = 0; b < masses.rows(); ++b) {
    const auto mass = simd::exp(simd::load(masses[b] + column) - peak);
    simd::store(masses[b] + column, mass);
    total += mass;
  }
  const auto inverse = 1 / total;
  for (std::size_t b = 0; b < masses.rows(); ++b) {
    simd::store(masses[b] + column, simd::load(masses[b] + column) * inverse);
  }
}

// Blocks x factors: each block's share of each factor's loadings.
inline void draw_block_shares(Key key, const Layout& layout, const State& state,
                              std::span<const double> etas, Loadings mode, const Exchange& exchange,
                              std::size_t threads, Table<double>& shares) {
  shares.reshape(layout.blocks().count(), state.lambda.columns());
  if (layout.n_own_blocks() < shares.rows()) std::ranges::fill(shares.cells(), 0);
  parallel_for(layout.n_own_blocks(), threads, [&](std::size_t own, std::size_t) {
    const std::size_t block = layout.first_block() + own;
    Stream rng(key / block);
    draw_block_mass(rng, state.feature_counts[own], etas, mode, {shares[block], shares.stride()});
  });
  exchange.add_reals(shares.cells());
  parallel_for(shares.stride() / simd::lanes<double>, threads, [&](std::size_t group, std::size_t) {
    normalize_block_masses(shares, group * simd::lanes<double>);
  });
}

// The loadings of one block's features on the live factors.
template <class Real>
class BlockLoadings {
 public:
  void draw(Stream& rng, const BlockCounts& block, const Slots& slots, const double* shares,
            std::span<const double> etas, Loadings mode) {
    n_features_ = block.sizes.size();
    n_slots_ = slots.factors().size();
    const std::size_t size = n_features_ * n_slots_;
    if (gammas_.size() < size + gamma_slack) gammas_.resize(size + gamma_slack);
    etas_.assign(simd::padded<double>(n_slots_), etas.front());
    for (const Factor k : slots.factors()) etas_[slots.slot(k)] = etas[k];
    fill_floor(rng, mode);
    add_counts(rng, block, slots, mode);
    sum_columns();
    scale_.assign(simd::padded<Real>(n_slots_), 0);
    for (std::size_t slot = 0; slot < n_slots_; ++slot) {
      if (sums_[slot] < smallest_safe_sum) redraw_from_logarithms(rng, slot, etas_[slot], mode);
      scale_[slot] = static_cast<Real>(shares[slots.factors()[slot]] / sums_[slot]);
    }
    scale_rows();
  }

  // phi[., feature] by slot, padded with zeros.
  [[nodiscard]] const Real* row(std::size_t feature) const { return phi_[feature]; }

 private:
  static constexpr std::size_t width = simd::lanes<Real>;
  static constexpr double smallest_safe_sum = 1e-20;

  // The Gam(eta) of each feature and slot. Variates of one shape are quicker to make.
  void fill_floor(Stream& rng, Loadings mode) {
    const bool is_shared = std::ranges::count(etas_, etas_.front()) == std::ssize(etas_);
    if (is_shared && mode == Loadings::drawn) {
      return fill_gamma(rng, etas_.front(), gammas_.data(), n_features_ * n_slots_);
    }
    Ingredients<double> source(rng);
    for (std::size_t v = 0; v < n_features_; ++v) {
      // A row's padding spills into the next row, which is written after it.
      for (std::size_t slot = 0; slot < n_slots_; slot += simd::lanes<double>) {
        const auto shapes = simd::load(&etas_[slot]);
        simd::store_as(&gammas_[v * n_slots_ + slot],
                       mode == Loadings::drawn ? gamma(source, shapes) : shapes);
      }
    }
  }

  // Gam(eta + n) = Gam(eta) + Gam(n), so the bulk of the draws have one shape.
  void add_counts(Stream& rng, const BlockCounts& block, const Slots& slots, Loadings mode) {
    increments_.assign(block.counts.begin(), block.counts.end());
    increments_.resize(simd::padded<Real>(increments_.size()), 1);
    if (mode == Loadings::drawn) {
      Ingredients<Real> source(rng);
      for (std::size_t i = 0; i < increments_.size(); i += width) {
        simd::store(&increments_[i], gamma(source, simd::load(&increments_[i])));
      }
    }
    const Real* increment = increments_.data();
    for_each_count(block, [&](std::size_t v, Factor k, std::int64_t /*count*/) {
      if (slots.is_live(k)) gammas_[v * n_slots_ + slots.slot(k)] += *increment;
      ++increment;
    });
  }

  void sum_columns() {
    constexpr std::size_t run = 256;  // As many terms as single precision adds well.
    sums_.assign(simd::padded<Real>(n_slots_), 0);
    for (std::size_t first = 0; first < n_features_; first += run) {
      for (std::size_t slot = 0; slot < n_slots_; slot += width) {
        simd::Vec<Real> sum{};
        for (std::size_t v = first; v < std::min(first + run, n_features_); ++v) {
          sum += simd::load(&gammas_[v * n_slots_ + slot]);
        }
        for (std::size_t lane = 0; lane < width; ++lane) sums_[slot + lane] += sum[lane];
      }
    }
  }

  void scale_rows() {
    phi_.reshape(n_features_, n_slots_);
    const Real* gammas = gammas_.data();
    const Real* scale = scale_.data();
    const std::size_t n_slots = n_slots_;
    const std::size_t stride = phi_.stride();
    for (Real *row = phi_[0], *end = phi_[n_features_]; row < end; row += stride) {
      for (std::size_t slot = 0; slot < stride; slot += width) {
        simd::store(row + slot, simd::load(gammas + slot) * simd::load(scale + slot));
      }
      gammas += n_slots;
    }
  }

  // For a column without counts whose gammas underflowed. A Dirichlet is independent of its sum,
  // so drawing again because the sum was small leaves the distribution as it is.
  void redraw_from_logarithms(Stream& rng, std::size_t slot, double eta, Loadings mode) {
    Ingredients<double> source(rng);
    std::vector<double> logarithms(simd::padded<double>(n_features_));
    for (std::size_t v = 0; mode == Loadings::drawn && v < n_features_; v += simd::lanes<double>) {
      simd::store(&logarithms[v], log_gamma(source, simd::broadcast(eta)));
    }
    const double peak = std::ranges::max(std::span(logarithms).first(n_features_));
    sums_[slot] = 0;
    for (std::size_t v = 0; v < n_features_; ++v) {
      const double value = std::exp(logarithms[v] - peak);
      gammas_[v * n_slots_ + slot] = static_cast<Real>(value);
      sums_[slot] += value;
    }
  }

  std::size_t n_features_ = 0;
  std::size_t n_slots_ = 0;
  std::vector<double> etas_;  // By slot
  simd::Array<Real> gammas_;  // Features x slots, not padded
  Table<Real> phi_;
  simd::Array<Real> scale_;
  simd::Array<Real> increments_;
  std::vector<double> sums_;
};

}  // namespace gpdpfa::detail
