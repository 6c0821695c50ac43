# gpdpfa_bench picks an instruction set and runs the matching binary beside it.
add_executable(gpdpfa_bench launcher.cpp)
gpdpfa_configure(gpdpfa_bench baseline)
set(targets gpdpfa_bench)
foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  add_executable(gpdpfa_bench_${isa} main.cpp)
  gpdpfa_configure(gpdpfa_bench_${isa} ${isa})
  add_dependencies(gpdpfa_bench gpdpfa_bench_${isa})
  list(APPEND targets gpdpfa_bench_${isa})
endforeach()
set_target_properties(${targets} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
# The headers can be installed without a build.
install(TARGETS ${targets} RUNTIME OPTIONAL)
