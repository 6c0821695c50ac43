// The allocation of a warm-up pass, which search/warm_up.hpp describes. A one is one count, and a
// step's odds lose that count before it is drawn again.
#pragma once

#include "gpdpfa/detail/allocation/collapsed/token_allocator.hpp"

namespace gpdpfa::detail {

// One thread's workspace.
template <class Real>
class alignas(64) WarmAllocator {
 public:
  // Missing cells are left empty.
  void allocate(const TokenJob<Real>& job, const FeatureBatch<Real>& batch,
                Assignment<Real>& assignment, StepTally<Real>& tally) {
    old_ = assignment.clusters.empty() ? nullptr : assignment.clusters.data();
    drawn_.clusters.resize((batch.steps.size() + 1) * simd::lanes<Real>);
    n_clusters_ = 0;
    drawn_.clear_lists();
    for (std::size_t i = 0; i < batch.groups.size(); ++i) {
      const auto lists = assignment.lists_of(i);
      urns_.fill(old_ == nullptr ? lists.first(0) : lists, job.odds.n_factors());
      allocate_group(job, batch, batch.groups[i], tally);
      drawn_.add_lists(urns_.compact());
    }
    assignment.assign(drawn_, n_clusters_ + simd::lanes<Real>);
  }

 private:
  using Reals = simd::Vec<Real>;
  using Index = simd::Index<Real>;
  using Indices = simd::Vec<Index>;

  void allocate_group(const TokenJob<Real>& job, const FeatureBatch<Real>& batch,
                      const FeatureGroup<Real>& group, StepTally<Real>& tally) {
    const StepOdds<Real>& odds = job.odds;
    const LaneUniforms<Real> uniforms(group.columns + static_cast<Index>(job.first_feature));
    Reals log_odds{};
    for (std::size_t row = group.first_row; row < group.end_row; ++row) {
      simd::read_ahead(&batch.steps[row]);
      const Indices active = batch.steps[row] >= 0;
      const Indices steps = active & batch.steps[row];
      const Indices is_one = active & (batch.places_in(row) == 0);
      const Indices old = old_ == nullptr ? Indices{} + no_factor : release(old_, active, urns_);

      // The count's own part of the odds, and of the floor
      const Indices had_one = active & (old < odds.n_factors());
      const Reals own = had_one ? odds.of_one_count(had_one & old) : Reals{};
      const Reals own_floor = own * odds.etas(had_one & old);
      const Reals listed = urns_.weigh([&](Indices factors) {
        return simd::max(odds.at(steps, factors) - (factors == old ? own : Reals{}), Reals{});
      });
      const Reals rates = listed + simd::max(odds.totals(steps) - own_floor, Reals{});
      if (job.measure) log_odds += is_one ? Bernoulli::log_odds(Reals{}, rates, Reals{}) : Reals{};

      const Reals targets = uniforms(job.key, row - group.first_row) * rates;
      Choice<Real> choice = urns_.find(targets);
      const Indices on_floor = is_one & (targets >= listed);
      odds.find(steps, targets - listed, on_floor, choice);
      odds.find(steps, targets - listed + own_floor, on_floor & (choice.factors >= old), choice);

      urns_.add(choice.factors, is_one ? Reals{} + 1 : Reals{});
      tally.add(steps, choice.factors, is_one & 1);
      const Indices clusters =
          is_one ? choice.factors | (1 << cluster::size_shift) : Indices{} + no_factor;
      n_clusters_ +=
          simd::store_selected(&drawn_.clusters[n_clusters_], clusters, simd::bits(active));
    }
    if (job.measure) group.scatter(log_odds, job.sums.log_odds);
  }

  Urns<Real> urns_;
  Assignment<Real> drawn_;
  std::size_t n_clusters_ = 0;
  const Index* old_ = nullptr;  // The next old cluster
};

}  // namespace gpdpfa::detail
