# Wrong samplers, which the tests must reject.
#
# All of them are in one copy of the headers, each behind a switch of its own. So one binary serves
# for all, and with every switch off it is the right sampler, which must pass.

set(mutated ${CMAKE_CURRENT_BINARY_DIR}/mutated)

# gpdpfa_mutant(name header right wrong test...): in `wrong`, MUTANT is true if its switch is on.
function(gpdpfa_mutant name header right wrong)
  set(original ${PROJECT_SOURCE_DIR}/cpp/include/gpdpfa/detail/${header})
  get_property(text DIRECTORY PROPERTY text_of_${header})
  if(NOT text)
    file(READ ${original} text)
    set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
    set_property(DIRECTORY APPEND PROPERTY mutated_headers ${header})
  endif()
  string(FIND "${text}" "${right}" found)
  if(found EQUAL -1)
    message(FATAL_ERROR "${header} no longer has the text that a mutant replaces: ${right}")
  endif()
  set_property(DIRECTORY APPEND PROPERTY mutants ${name})
  get_property(names DIRECTORY PROPERTY mutants)
  list(LENGTH names number)
  string(REPLACE MUTANT "(::tests::mutant == ${number})" wrong "${wrong}")
  string(REPLACE "${right}" "${wrong}" text "${text}")
  set_property(DIRECTORY PROPERTY text_of_${header} "${text}")
  foreach(test IN LISTS ARGN)
    add_test(NAME ${test}_rejects_${name} COMMAND tests_baseline ${test}.)
    if(test MATCHES "^(geweke|posterior|tokens/(counts|binary))")
      set(verdict "standard errors from the")
    else()
      set(verdict FAILED)
    endif()
    set_tests_properties(${test}_rejects_${name} PROPERTIES
      ENVIRONMENT GPDPFA_MUTANT=${number} PASS_REGULAR_EXPRESSION ${verdict})
  endforeach()
endfunction()

# The chain and each option
gpdpfa_mutant(an_observed_step_0 dynamics/gamma_chain.hpp "c0[sequence_] + pull"
  "c0[sequence_] + (MUTANT ? exposed(0, k) : simd::Doubles{}) + pull" geweke/counts geweke/binary)
gpdpfa_mutant(a_larger_shape dynamics/effects.hpp "(shape - lambda_prior.shape)"
  "(shape + MUTANT - lambda_prior.shape)" geweke/season)
gpdpfa_mutant(a_burst_too_many updates/dispersion.hpp "(1 - bursts)" "(1.0 - MUTANT - bursts)"
  geweke/bursts geweke/tensor+bursts)
gpdpfa_mutant(a_weaker_prior updates/hyperparameters.hpp "hyper.shape * std::log(mean)"
  "hyper.shape * (MUTANT ? 0.8 : 1) * std::log(mean)" geweke/pooled)
gpdpfa_mutant(transposed_links dynamics/transitions.hpp "links_[0][k][j] + (j"
  "(MUTANT ? links_[0][j][k] : links_[0][k][j]) + (j" geweke/transitions+large)
gpdpfa_mutant(whole_coverage allocation/drawn/latent_counts.hpp "; !coverage.empty())"
  "; !coverage.empty() && !MUTANT)" geweke/partial+exposure)
gpdpfa_mutant(a_halved_shift dynamics/slopes.hpp "(deviation + shift / 2)"
  "(deviation + shift / (MUTANT ? 4.0 : 2.0))" geweke/numeric)
gpdpfa_mutant(untraded_rates dynamics/slopes.hpp "state.c_t = rates;"
  "if (!MUTANT) state.c_t = rates;" geweke/alone+numeric)

# Tensors
gpdpfa_mutant(one_level_for_all allocation/drawn/modes.hpp "[mode].row(level)"
  "[mode].row(MUTANT && mode == 1 ? 0 : level)" geweke/tensor+sharp)
gpdpfa_mutant(a_doubled_eta allocation/drawn/route.hpp "etas_of(request.prior, state);"
  "etas_of(request.prior, state); for (double& eta : etas_) eta *= MUTANT ? 2 : 1;" posterior/tensor)
gpdpfa_mutant(loops_with_one_end allocation/drawn/modes.hpp "counts[level] + k, count,"
  "counts[level] + k, MUTANT && m == 1 && data.modes[0].of[first + v] == data.modes[1].of[first + v] ? 0 : count,"
  geweke/undirected+sharp)

# A learned eta
gpdpfa_mutant(a_doubled_rate updates/eta.hpp "rate = 1 / prior.eta"
  "rate = (MUTANT ? 2 : 1) / prior.eta" geweke/eta posterior/eta)
gpdpfa_mutant(one_pull_for_all updates/eta.hpp "draw(tables[k], pulls[k])"
  "draw(tables[k], pulls[MUTANT ? 0 : k])" geweke/etas)

# The collapsed route
gpdpfa_mutant(too_few_large_clusters random/poisson.hpp "may_grow = v < x"
  "may_grow = (MUTANT ? 4 * v : v) < x" geweke/thin+binary)
gpdpfa_mutant(twice_c_in_the_mass allocation/collapsed/route.hpp "(state.c + simd"
  "((MUTANT ? 2 : 1) * state.c + simd" tokens/counts tokens/binary)
gpdpfa_mutant(one_floor_for_all allocation/collapsed/step_odds.hpp "simd::load(&etas_[k])"
  "(MUTANT ? simd::broadcast(etas_[0]) : simd::load(&etas_[k]))" geweke/thin+etas)
gpdpfa_mutant(a_factor_listed_twice allocation/collapsed/urns.hpp "held += before;"
  "if (!MUTANT) held += before;" tokens/urns)

# Samplers that never move, and so pass Geweke's test
gpdpfa_mutant(stuck_tokens allocation/collapsed/route.hpp "holds_ = false;\n    Stream"
  "holds_ = MUTANT && !is_guided;\n    Stream" posterior/thin posterior/thin+binary)
gpdpfa_mutant(a_stuck_eta updates/eta.hpp "  Stream rng(key / 0);"
  "  if (MUTANT) return;\n  Stream rng(key / 0);"
  posterior/eta posterior/thin+eta posterior/thin+etas)
gpdpfa_mutant(stuck_transitions dynamics/transitions.hpp "draw_matrix(rng, state);"
  "if (!MUTANT) draw_matrix(rng, state);" posterior/transitions)

# Rows
gpdpfa_mutant(a_row_without_an_urn rows/light_rows.hpp
  "urns_[lane][k] = shapes_[lane][k] + static_cast<Real>(counts_[lane][k] += by);"
  "counts_[lane][k] += by; if (!MUTANT) urns_[lane][k] = shapes_[lane][k] + static_cast<Real>(counts_[lane][k]);"
  geweke/rows geweke/rows+binary)
gpdpfa_mutant(a_table_too_many rows/light_rows.hpp "shapes_[lane][k]) - 1"
  "shapes_[lane][k]) - (MUTANT ? 0 : 1)" geweke/rows+throng)
gpdpfa_mutant(a_p_that_ignores_the_shapes rows/job.hpp "prior.row_size.b + sums"
  "prior.row_size.b + (MUTANT ? 0.0 : 1.0) * sums" geweke/rows posterior/rows+eta)
gpdpfa_mutant(all_clusters_kept rows/latent_clusters.hpp "simd::exp((sizes - 1) * log_p)"
  "simd::exp((sizes - 1) * log_p * Real(MUTANT ? 0.5 : 1))" geweke/rows+binary)
gpdpfa_mutant(a_psi_that_forgets_counts rows/heavy_rows.hpp "shape + take_counts"
  "shape + (MUTANT ? 0.02 : 1.0) * take_counts" geweke/rows+heavy)
gpdpfa_mutant(bounds_for_loadings rows/loading_bounds.hpp "return rejected;"
  "return MUTANT ? Indices{} : rejected;" rows/few_odds)
gpdpfa_mutant(a_warm_up_among_the_draws rows/plan.hpp "progress(sweep) < warmed"
  "MUTANT || progress(sweep) < warmed" rows/plan posterior/rows+binary)

# The search
gpdpfa_mutant(a_search_among_the_draws search/plan.hpp "progress(sweep) <= merged"
  "(MUTANT || progress(sweep) <= merged)" search/plan)
gpdpfa_mutant(a_merge_that_loses_strength search/moves.hpp "absorb(j, k, 1);"
  "absorb(j, k, MUTANT ? 0.99 : 1); for (std::size_t t = 0; MUTANT && t < layout_.n_steps(); ++t) state_.theta[t][k] = 0;"
  search/merge)
gpdpfa_mutant(a_smaller_union search/merge_loss.hpp "total(j) + total(k)"
  "total(j) + (MUTANT ? 0.99 : 1) * total(k)" search/loss_counts search/loss_binary search/loss_bursts)
gpdpfa_mutant(no_positive_parts search/regressions.hpp "table[i][j] <= 0 ||"
  "(table[i][j] <= 0 || MUTANT) ||" search/regressions search/mixture)

get_property(headers DIRECTORY PROPERTY mutated_headers)
foreach(header IN LISTS headers)
  get_property(text DIRECTORY PROPERTY text_of_${header})
  file(GENERATE OUTPUT ${mutated}/gpdpfa/detail/${header} CONTENT "${text}")
endforeach()
target_include_directories(tests_baseline BEFORE PRIVATE ${mutated})
target_compile_options(tests_baseline PRIVATE -include ${CMAKE_CURRENT_SOURCE_DIR}/mutant.hpp)
