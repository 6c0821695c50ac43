#include "fit.hpp"

#include <gpdpfa/sampler.hpp>

Result FIT(const gpdpfa::Data& data, const gpdpfa::Prior& prior) {
  gpdpfa::Sampler<> sampler(data, prior);
  for (int i = 0; i < 20; ++i) sampler.sweep();
  const auto& totals = sampler.factor_totals();
  return {sampler.state().theta.stride(), std::reduce(totals.begin(), totals.end())};
}
