// Gibbs steps on the slots of a batch's features, each given the feature's other slots.
//
// A feature's slots wait for each other, but features do not. So each vector lane walks through
// one feature, and the lanes go in step. No lane's result depends on another's.
#pragma once

#include <stdexcept>

#include "gpdpfa/detail/allocation/collapsed/assignment.hpp"
#include "gpdpfa/detail/allocation/collapsed/step_tally.hpp"
#include "gpdpfa/detail/model/likelihood.hpp"
#include "gpdpfa/detail/random/lane_uniforms.hpp"

namespace gpdpfa::detail {

// What a sweep leaves for each own feature.
struct FeatureSums {
  // Of its cells, each at the rate that the other slots give; only if the sweep measures.
  std::vector<float> log_odds;
  std::vector<float> followers;  // With bursts: the counts that began none
};

template <class Real>
struct TokenJob {
  Key key;
  const StepOdds<Real>& odds;
  std::size_t first_feature;
  std::span<const double> log_dispersions;
  bool measure;
  FeatureSums& sums;
};

// One thread's workspace.
template <class Likelihood, class Real>
class alignas(64) TokenAllocator {
 public:
  // If `old` has no clusters, its lists only guide the new ones.
  void allocate(const TokenJob<Real>& job, const FeatureBatch<Real>& batch,
                const Assignment<Real>& old, StepTally<Real>& tally) {
    is_guided_ = old.clusters.empty();
    old_ = old.clusters.data();
    n_clusters_ = 0;
    drawn_.clear_lists();
    for (std::size_t i = 0; i < batch.groups.size(); ++i) {
      urns_.fill(old.lists_of(i), job.odds.n_factors());
      if (is_guided_) fresh_.fill({}, job.odds.n_factors());
      allocate_group(job, batch, batch.groups[i], tally);
      drawn_.add_lists(filled().compact());
    }
  }

  // The result of `allocate`.
  void store(Assignment<Real>& assignment) const { assignment.assign(drawn_, n_clusters_ + width); }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;
  static constexpr std::size_t width = simd::lanes<Real>;

  // A row of slots.
  struct Slots {
    Key key;
    Indices steps;
    Indices active;
    Indices is_missing;
    Indices is_latent;  // Whether the number of its counts is drawn too
    Indices rows;       // Of the odds
    Reals listed;       // The sum of odds times n
    Reals rates;        // The same with the floor
    Reals follows;      // The weight of joining an earlier burst of the cell
  };

  static Reals to_reals(Indices values) { return __builtin_convertvector(values, Reals); }
  static Reals ones(Indices wanted) { return wanted ? Reals{} + 1 : Reals{}; }
  Urns<Real>& filled() { return is_guided_ ? fresh_ : urns_; }

  void allocate_group(const TokenJob<Real>& job, const FeatureBatch<Real>& batch,
                      const FeatureGroup<Real>& group, StepTally<Real>& tally) {
    const Indices features = group.columns + static_cast<Index>(job.first_feature);
    const LaneUniforms<Real> uniforms(features);
    Reals q{};
    if constexpr (Likelihood::has_bursts) {
      q = simd::by_lane<Real>([&](std::size_t i) { return job.log_dispersions[group.columns[i]]; });
    }
    Reals log_odds{};
    Reals followers{};
    n_latent_ = Reals{};
    for (std::size_t row = group.first_row; row < group.end_row; ++row) {
      simd::read_ahead(&batch.steps[row]);
      const Indices places = batch.places_in(row);
      Slots slots;
      slots.key = job.key / (row - group.first_row);
      slots.active = batch.steps[row] >= 0;
      slots.steps = slots.active & batch.steps[row];
      slots.is_missing = places < 0;
      slots.is_latent = Likelihood::is_binary ? slots.active : slots.is_missing;
      slots.rows = job.odds.rows(slots.steps, slots.is_latent);
      slots.follows = to_reals(places) * q;

      if (!is_guided_) release(old_, slots.active, urns_);
      slots.listed = urns_.weigh([&](Indices k) { return job.odds.at(slots.rows, k); });
      slots.rates = slots.listed + job.odds.totals(slots.rows);
      if (job.measure) log_odds += log_odds_of(slots, q);
      const Reals n_clusters = count_clusters(slots, uniforms, features);
      if constexpr (Likelihood::has_bursts) {
        followers += ones(slots.active & ~slots.is_missing & (n_clusters == 0));
      }
      draw_clusters(job.odds, slots, uniforms, n_clusters, tally);
    }
    if (job.measure) group.scatter(log_odds, job.sums.log_odds);
    if constexpr (Likelihood::has_bursts) group.scatter(followers, job.sums.followers);
  }

  // Given the other cells, a factor's latent count is negative binomial: a Poisson number of
  // clusters, each of logarithmic size. Behind a one there is at least one cluster. An observed
  // count is one cluster, unless it follows another in its burst.
  [[gnu::always_inline]] static Reals count_clusters(const Slots& slots,
                                                     const LaneUniforms<Real>& uniforms,
                                                     Indices features) {
    const Indices is_large = slots.is_latent & (slots.rates >= Real{largest_small_rate});
    const Reals small = is_large ? Reals{} : slots.rates;
    Reals counts = ones(slots.active);
    if constexpr (Likelihood::is_binary) {
      counts *=
          truncated_poisson_by_inversion(uniforms(slots.key, 0), slots.active ? small : Reals{});
    } else if constexpr (Likelihood::has_bursts) {
      counts *= ones(uniforms(slots.key, 0) * (slots.rates + slots.follows) >= slots.follows);
    }
    if (simd::any(slots.is_missing)) {
      const Reals rates = slots.is_missing ? small : Reals{};
      const Reals drawn = poisson_by_inversion(uniforms(slots.key, 0), rates, simd::exp(-rates));
      counts = slots.is_missing ? drawn : counts;
    }
    if (simd::any(is_large)) [[unlikely]] {
      counts = is_large ? count_many(slots.key, features, slots.rates, is_large, slots.is_missing)
                        : counts;
    }
    return counts;
  }

  [[gnu::noinline]] static Reals count_many(Key key, Indices features, Reals rates, Indices wanted,
                                            Indices is_missing) {
    Reals counts{};
    simd::for_each_lane(simd::bits(wanted), [&](std::size_t lane) {
      Stream rng(key / static_cast<std::uint64_t>(features[lane]));
      counts[lane] = static_cast<Real>(is_missing[lane] ? poisson(rng, rates[lane])
                                                        : truncated_poisson(rng, rates[lane]));
    });
    return counts;
  }

  [[gnu::always_inline]] void draw_clusters(const StepOdds<Real>& odds, const Slots& slots,
                                            const LaneUniforms<Real>& uniforms, Reals left,
                                            StepTally<Real>& tally) {
    const bool can_grow = !is_guided_ && (Likelihood::is_binary || simd::any(slots.is_latent));
    Indices wanted = slots.active;
    Indices factors{};
    Reals unwritten{};  // A cluster too large for one round takes several.
    for (std::uint64_t use = 1; simd::any(wanted); use += 3) {
      const Indices draws = (left > 0) & (unwritten == 0);
      const Reals targets = uniforms(slots.key, use) * slots.rates;
      Choice<Real> choice = urns_.find(targets);
      odds.find(slots.rows, targets - slots.listed, draws & (targets >= slots.listed), choice);
      factors = draws ? choice.factors : factors;
      Reals sizes = ones(draws);
      if (can_grow) {
        const Reals q = (draws & slots.is_latent) ? choice.odds : Reals{};
        sizes *= logarithmic(q, uniforms(slots.key, use + 1), uniforms(slots.key, use + 2));
      }
      filled().add(factors, sizes);
      note_latent(sizes);
      left -= ones(draws);
      unwritten += sizes;

      const Reals written = simd::min(unwritten, Reals{} + cluster::largest_size);
      unwritten -= written;
      const Indices more = left + unwritten > 0;
      const Indices size = __builtin_convertvector(written, Indices);
      emit(wanted, (size > 0 ? factors : Indices{} + no_factor) | (more & cluster::has_more) |
                       (size << cluster::size_shift));
      tally.add(slots.steps, factors, size);
      wanted = more;
    }
  }

  [[gnu::always_inline]] void note_latent(Reals sizes) {
    n_latent_ += sizes;
    if (simd::any(n_latent_ > Real{8 * most_tokens_of_a_feature})) [[unlikely]] {
      throw std::overflow_error(
          "a feature has many millions of latent counts: learn an eta for each factor");
    }
  }

  [[gnu::always_inline]] void emit(Indices wanted, Indices clusters) {
    if (n_clusters_ + 2 * width > drawn_.clusters.size()) [[unlikely]] {
      drawn_.clusters.resize(2 * (n_clusters_ + 2 * width));
    }
    n_clusters_ +=
        simd::store_selected(&drawn_.clusters[n_clusters_], clusters, simd::bits(wanted));
  }

  // A missing cell takes back the -rate that it was charged as a zero.
  static Reals log_odds_of(const Slots& slots, Reals q) {
    Reals seen = Likelihood::is_binary ? Bernoulli::log_odds(Reals{}, slots.rates, Reals{})
                                       : simd::log(slots.rates + slots.follows);
    if constexpr (Likelihood::has_bursts) {  // ln(p / q) for each count
      seen += Bernoulli::log_odds(Reals{}, q, Reals{}) - q - simd::log(q);
    }
    return slots.is_missing ? slots.rates : (slots.active ? seen : Reals{});
  }

  Reals n_latent_{};  // Of the group's features so far
  Urns<Real> urns_;
  Urns<Real> fresh_;  // For the new counts, while the old ones guide
  Assignment<Real> drawn_;
  std::size_t n_clusters_ = 0;
  const Index* old_ = nullptr;  // The next old cluster
  bool is_guided_ = false;
};

}  // namespace gpdpfa::detail
