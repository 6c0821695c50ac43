# A test exits with 77 on a processor that lacks its instruction set.
add_executable(if_supported if_supported.cpp)
gpdpfa_configure(if_supported baseline)

foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  add_executable(tests_${isa} main.cpp)
  gpdpfa_configure(tests_${isa} ${isa})
  foreach(group geweke posterior sampler allocation tokens search math rows)
    add_test(NAME ${group}_${isa} COMMAND if_supported ${isa} $<TARGET_FILE:tests_${isa}> ${group})
    set_tests_properties(${group}_${isa} PROPERTIES SKIP_RETURN_CODE 77)
  endforeach()
  # It is the longest, so it starts first. Its millions of tiny samplers suit glibc's thread cache.
  set_tests_properties(geweke_${isa} PROPERTIES
    COST 100 ENVIRONMENT GLIBC_TUNABLES=glibc.malloc.mxfast=0:glibc.malloc.tcache_count=200)
endforeach()

option(GPDPFA_MUTANTS "Test that the tests reject wrong samplers" ON)
if(GPDPFA_MUTANTS AND NOT GPDPFA_SANITIZE AND TARGET tests_baseline)
  include(mutants.cmake)
endif()
