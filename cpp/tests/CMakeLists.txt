function(gpdpfa_test_binary name isa)
  add_executable(${name} main.cpp)
  gpdpfa_configure(${name} ${isa})
endfunction()

# A test exits with 77 on a processor that lacks its instruction set.
add_executable(if_supported if_supported.cpp)
gpdpfa_configure(if_supported baseline)

foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  gpdpfa_test_binary(tests_${isa} ${isa})
  foreach(group math allocation sampler geweke)
    add_test(NAME ${group}_${isa} COMMAND if_supported ${isa} $<TARGET_FILE:tests_${isa}> ${group})
    set_tests_properties(${group}_${isa} PROPERTIES SKIP_RETURN_CODE 77)
  endforeach()
endforeach()

# The Geweke test must catch wrong samplers. Each error lies on a path that only its own cases take
# among those of its binary. The chain's treats step 0 as an observed zero, and lies on every path.
function(gpdpfa_mutate binary header right wrong)
  set(original ${PROJECT_SOURCE_DIR}/cpp/include/gpdpfa/${header})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} text)
  string(FIND "${text}" "${right}" found)
  if(found EQUAL -1)
    message(FATAL_ERROR "${header} no longer has the text that a mutant replaces: ${right}")
  endif()
  string(REPLACE "${right}" "${wrong}" text "${text}")
  file(GENERATE OUTPUT ${binary}/gpdpfa/${header} CONTENT "${text}")
  if(NOT TARGET mutant_${binary})
    gpdpfa_test_binary(mutant_${binary} baseline)
    target_compile_options(mutant_${binary} PRIVATE -O1)
    target_include_directories(mutant_${binary} BEFORE PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/${binary})
  endif()
  foreach(case IN LISTS ARGN)
    add_test(NAME geweke_${case}_rejects_a_wrong_sampler COMMAND mutant_${binary} geweke/${case}.)
    set_tests_properties(geweke_${case}_rejects_a_wrong_sampler PROPERTIES
      PASS_REGULAR_EXPRESSION "standard errors from the prior")
  endforeach()
endfunction()

option(GPDPFA_MUTANTS "Test that the Geweke test rejects wrong samplers" ON)
if(GPDPFA_MUTANTS AND NOT GPDPFA_SANITIZE)
  gpdpfa_mutate(chain dynamics/gamma_chain.hpp "c0[sequence_] + pull" "c0[sequence_] + exposed(0, k) + pull"
                counts binary)
  gpdpfa_mutate(options dynamics/effects.hpp "(shape - lambda_prior.shape)" "(shape + 1 - lambda_prior.shape)" season)
  gpdpfa_mutate(options updates/dispersion.hpp "(1 - bursts)" "(0 - bursts)" bursts tensor+bursts)
  gpdpfa_mutate(options updates/hyperparameters.hpp "hyper.shape * std::log(mean)"
                "hyper.shape * 0.8 * std::log(mean)" pooled)
  gpdpfa_mutate(options dynamics/transitions.hpp "links_[0][k][j] + (j" "links_[0][j][k] + (j" transitions+large)
  gpdpfa_mutate(options allocation/modes.hpp "[mode].row(level)" "[mode].row(mode == 1 && loadings_.size() == 2 ? 0 : level)"
                tensor+sharp)
  gpdpfa_mutate(options allocation/drawn_route.hpp "etas_of(request.prior, state);"
                "etas_of(request.prior, state); for (double& eta : etas_) eta += layout.data().modes.size() == 3;"
                triples+sharp)
  gpdpfa_mutate(options allocation/latent_counts.hpp "; !coverage.empty())" "; coverage.size() > 99)" partial+exposure)
  gpdpfa_mutate(options updates/eta.hpp "rate = 1 / prior.eta" "rate = 2 / prior.eta" eta)
  gpdpfa_mutate(options random/poisson.hpp "may_grow = v < x" "may_grow = 4 * v < x" thin+binary)
  gpdpfa_mutate(options allocation/collapsed_route.hpp "(state.c + simd"
                "(state.c + (Likelihood::is_binary ? 1.0 : 0.0) * simd" thin)
  gpdpfa_mutate(options dynamics/slopes.hpp "(deviation + shift / 2)" "(deviation + shift / 4)" numeric)
  gpdpfa_mutate(etas dynamics/slopes.hpp "state.c_t = rates;" "" alone+numeric)
  gpdpfa_mutate(etas allocation/modes.hpp "counts[level] + k, count,"
                "counts[level] + k, data.undirected && m == 1 && data.modes[0].of[first + v] == data.modes[1].of[first + v] ? 0 : count,"
                undirected+sharp)
  gpdpfa_mutate(etas updates/eta.hpp "draw(tables[k], pulls[k])"
                "draw(tables[k], pulls[layout.n_loadings() < 256 ? 0 : k])" etas)
  gpdpfa_mutate(etas allocation/step_odds.hpp "simd::load(&etas_[k])" "etas_[0]" thin+etas)
endif()
