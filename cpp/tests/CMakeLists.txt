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

# The Geweke test must catch a sampler that treats step 0 as an observed zero.
if(NOT GPDPFA_SANITIZE)
  set(original ${PROJECT_SOURCE_DIR}/cpp/include/gpdpfa/gamma_chain.hpp)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} right)
  string(REPLACE "state_.c0[sequence_] + pull" "state_.c0[sequence_] + exposed(0, k) + pull"
         wrong "${right}")
  file(GENERATE OUTPUT mutant/gpdpfa/gamma_chain.hpp CONTENT "${wrong}")
  gpdpfa_test_binary(mutant_tests baseline)
  target_include_directories(mutant_tests BEFORE PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/mutant)
  foreach(case counts binary)
    add_test(NAME geweke_${case}_rejects_observed_step_0 COMMAND mutant_tests geweke/${case}.)
    set_tests_properties(geweke_${case}_rejects_observed_step_0 PROPERTIES
      PASS_REGULAR_EXPRESSION "standard errors from the prior")
  endforeach()
endif()
