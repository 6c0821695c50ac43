find_package(pybind11 CONFIG REQUIRED)

foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  pybind11_add_module(_core_${isa} NO_EXTRAS module.cpp)
  gpdpfa_configure(_core_${isa} ${isa})
  target_compile_definitions(_core_${isa} PRIVATE GPDPFA_MODULE=_core_${isa})
  install(TARGETS _core_${isa} DESTINATION gpdpfa)
endforeach()
