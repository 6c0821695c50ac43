// Gibbs steps on the slots of a batch's rows, with psi integrated out.
//
// A count of feature v takes factor k in proportion to (w[k] + the row's other counts of k) phi[v,
// k]. A row's slots wait for each other, but rows do not, so each vector lane walks through one.
#pragma once

#include <array>
#include <vector>

#include "gpdpfa/detail/model/likelihood.hpp"
#include "gpdpfa/detail/rows/job.hpp"
#include "gpdpfa/detail/rows/latent_clusters.hpp"

namespace gpdpfa::detail {

// One thread's workspace.
template <class Likelihood, class Real>
class alignas(64) LightRows {
 public:
  // Returns the rows' log-likelihood but for the factorials, if the job measures.
  double allocate(const RowJob<Real>& job, Stream& rng, RowBatch<Real>& batch,
                  RowTally<Real> tally) {
    if (urns_.columns() != job.prior.n_factors) make_room(job.prior.n_factors);
    old_ = batch.clusters.data();
    offsets_ = batch.offsets.data();
    n_drawn_ = 0;
    log_likelihood_ = 0;
    Ingredients<double> source(rng);
    for (std::size_t first = 0; first < batch.rows.size(); first += width) {
      const std::size_t begin = n_drawn_;
      fill_urns(job, batch, first, tally);
      draw_sizes(job, source, tally);
      batch.for_each_place(first, [&](std::size_t active) { redraw(job, rng, active); });
      draw_tables(rng, batch, first, &drawn_[begin], tally);
    }
    batch.clusters.assign(drawn_.data(), drawn_.data() + n_drawn_);
    tally_features(batch, tally);
    return log_likelihood_;
  }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  using Word = simd::Word<Real>;
  static constexpr std::size_t width = simd::lanes<Real>;

  // A row's counts of one factor.
  struct Customers {
    std::uint16_t lane;
    Factor factor;
    Index count;
  };

  void make_room(std::size_t n_factors) {
    urns_ = {width + RowOdds<Real>::slack, n_factors};
    counts_ = {width, n_factors};
    customers_.resize(width * n_factors + 1);
    drawn_.resize(width);
  }

  // Calls visit(lane, cluster) for the clusters of one place, and returns their end.
  [[gnu::always_inline]] static const Cluster* for_each_at_place(const Cluster* next,
                                                                 std::size_t active, auto visit) {
    for (std::size_t lane = 0; lane < active; ++next) {
      visit(lane, *next);
      lane += !Likelihood::is_binary || is_last(*next) ? 1 : 0;
    }
    return next;
  }

  void fill_urns(const RowJob<Real>& job, const RowBatch<Real>& batch, std::size_t first,
                 const RowTally<Real>& tally) {
    const Cluster* next = old_;
    batch.for_each_place(first, [&](std::size_t active) {
      next = for_each_at_place(next, active, [&](std::size_t lane, Cluster one) {
        counts_[lane][factor_of(one)] += size_of(one);
      });
    });
    n_rows_ = std::min(width, batch.rows.size() - first);
    // Idle lanes take random numbers too, which must not depend on the thread's last rows.
    totals_.fill(1);
    shape_sums_.fill(1);
    for (std::size_t lane = 0; lane < n_rows_; ++lane) {
      steps_[lane] = job.step_of(batch.rows[first + lane]);
      shapes_[lane] = job.shapes[steps_[lane]];
      sums_[lane] = tally.sums_of(steps_[lane]);
      Indices total{};
      for (std::size_t k = 0; k < urns_.stride(); k += simd::lanes<Real>) {
        const Indices counts = simd::load(counts_[lane] + k);
        simd::store(urns_[lane] + k,
                    simd::load(shapes_[lane] + k) + __builtin_convertvector(counts, Reals));
        total += counts;
      }
      // A row that is new has no clusters yet.
      totals_[lane] = static_cast<double>(std::max<std::int64_t>(
          Likelihood::is_binary ? simd::sum(total) : 0, batch.lengths[first + lane]));
      shape_sums_[lane] = job.shape_sums[steps_[lane]];
    }
  }

  // Each row's p.
  void draw_sizes(const RowJob<Real>& job, Ingredients<double>& source, RowTally<Real>& tally) {
    std::array<double, width> pulls{};
    for (std::size_t i = 0; i < n_rows_; i += simd::lanes<double>) {
      const auto pull =
          job.draw_pulls(source, simd::load(&totals_[i]), simd::load(&shape_sums_[i]));
      simd::store(&pulls[i], pull);
      simd::store_as(&sizes_[i], 1 - simd::exp(-pull));
    }
    for (std::size_t lane = 0; lane < n_rows_; ++lane) {
      tally.add_pull(steps_[lane], pulls[lane]);
      if (job.measure) log_likelihood_ -= sizes_[lane] * (shape_sums_[lane] + totals_[lane]);
    }
  }

  [[gnu::always_inline]] void change(std::size_t lane, std::size_t k, Index by) {
    urns_[lane][k] = shapes_[lane][k] + static_cast<Real>(counts_[lane][k] += by);
  }

  // The slots at one place of the first `active` rows.
  void redraw(const RowJob<Real>& job, Stream& rng, std::size_t active) {
    const bool is_warm = !job.units.empty();
    const bool is_latent = Likelihood::is_binary && !is_warm;
    std::array<Cluster, width> released;
    old_ = for_each_at_place(old_, active, [&](std::size_t lane, Cluster one) {
      change(lane, factor_of(one), -size_of(one));
      released[lane] = one;
    });
    const Reals totals =
        is_warm ? weigh_without(job, std::span(released).first(active)) : weigh(job, active);
    const Indices is_active = simd::lane_numbers<Index>() < static_cast<Index>(active);
    const Reals rates = is_active ? totals * simd::load(sizes_.data()) : Reals{};
    if (job.measure) {
      const Reals odds =
          is_latent ? Bernoulli::log_odds(Reals{}, rates, Reals{}) : simd::log(rates);
      log_likelihood_ += simd::sum(is_active ? odds : Reals{});
    }

    const std::size_t begin = n_drawn_;
    if (is_latent) {
      latent_.draw(rng, odds_, job.bounded, offsets_, sizes_, rates, is_active);
      n_drawn_ = latent_.write(drawn_, begin);
    } else {
      if (drawn_.size() < begin + 2 * width) drawn_.resize(2 * (begin + width));
      const Indices picks = odds_.draw_one_each(rng, job.bounded, is_warm ? Indices{} : is_active);
      simd::store_as(&drawn_[begin], picks | Index{make_cluster(0, 1, true)});
      n_drawn_ += active;
    }
    for_each_at_place(&drawn_[begin], active, [&](std::size_t lane, Cluster one) {
      change(lane, factor_of(one), size_of(one));
    });
    offsets_ += active;
  }

  Reals weigh(const RowJob<Real>& job, std::size_t active) {
    return odds_.weigh(urns_, job.bounded.bounds, offsets_, active);
  }

  // A mean loading holds the slot's own count, which must not vote for itself.
  Reals weigh_without(const RowJob<Real>& job, std::span<const Cluster> released) {
    std::array<Real, width> whole;
    for (std::size_t lane = 0; lane < released.size(); ++lane) {
      const Factor k = factor_of(released[lane]);
      const Real own = job.units[k] * static_cast<Real>(size_of(released[lane]));
      whole[lane] = urns_[lane][k];
      urns_[lane][k] *= std::max<Real>(
          1 - own / simd::widen<Real>(job.bounded.bounds[offsets_[lane] + k]), 1e-6F);
    }
    const Reals totals = weigh(job, released.size());
    for (std::size_t lane = 0; lane < released.size(); ++lane) {
      urns_[lane][factor_of(released[lane])] = whole[lane];
    }
    return totals;
  }

  // In a loop of its own, so that its cache misses overlap.
  void tally_features(const RowBatch<Real>& batch, const RowTally<Real> tally) {
    constexpr std::size_t ahead = 32;
    const std::size_t size = batch.clusters.size();
    places_.resize(size + ahead);
    const Word* offset = batch.offsets.data();
    for (std::size_t i = 0; i < size; ++i) {
      places_[i] = *offset + factor_of(batch.clusters[i]);
      offset += !Likelihood::is_binary || is_last(batch.clusters[i]) ? 1 : 0;
    }
    for (std::size_t i = 0; i < size; ++i) {
      tally.expect_feature(places_[i + ahead]);
      tally.add_to_feature(places_[i], size_of(batch.clusters[i]));
    }
  }

  // l ~ CRT(n, w) for each row and factor. It leaves the counts at zero.
  void draw_tables(Stream& rng, const RowBatch<Real>& batch, std::size_t first, const Cluster* next,
                   RowTally<Real>& tally) {
    std::size_t size = 0;
    batch.for_each_place(first, [&](std::size_t active) {
      next = for_each_at_place(next, active, [&](std::size_t lane, Cluster one) {
        const Index count = std::exchange(counts_[lane][factor_of(one)], 0);
        tally.add_to_sum(sums_[lane][factor_of(one)], is_last(one) ? 1 : 0);
        customers_[size] = {static_cast<std::uint16_t>(lane), factor_of(one), count};
        size += count > 0 ? 1 : 0;
      });
    });
    // The first customer always opens a table.
    std::size_t n_crowds = 0;
    for (const Customers some : std::span(customers_).first(size)) {
      tally.add_tables(steps_[some.lane], some.factor, 1);
      customers_[n_crowds] = some;
      n_crowds += some.count > 1 ? 1 : 0;
    }
    for (const auto [lane, k, count] : std::span(customers_).first(n_crowds)) {
      if (count > most_latent_counts) throw std::overflow_error(runaway);
      tally.add_tables(steps_[lane], k, crt(rng, count, shapes_[lane][k]) - 1);
    }
  }

  Table<Real> urns_;     // Lanes x factors: w + n
  Table<Index> counts_;  // Lanes x factors: n
  RowOdds<Real> odds_;
  LatentClusters<Real> latent_;
  std::vector<Customers> customers_;
  std::vector<Word> places_;
  std::vector<Cluster> drawn_;
  std::size_t n_drawn_ = 0;
  const Cluster* old_ = nullptr;   // Those of the next place
  const Word* offsets_ = nullptr;  // The same
  double log_likelihood_ = 0;

  // By lane
  std::size_t n_rows_ = 0;
  std::array<std::size_t, width> steps_{};
  std::array<const Real*, width> shapes_{};
  std::array<std::int64_t*, width> sums_{};
  std::array<double, width> shape_sums_{};
  std::array<double, width> totals_{};
  std::array<Real, width> sizes_{};  // p
};

}  // namespace gpdpfa::detail
