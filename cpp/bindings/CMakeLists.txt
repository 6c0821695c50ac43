find_package(pybind11 CONFIG REQUIRED)

foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  pybind11_add_module(_core_${isa} NO_EXTRAS module.cpp)
  gpdpfa_configure(_core_${isa} ${isa})
  target_compile_definitions(_core_${isa} PRIVATE GPDPFA_MODULE=_core_${isa})
  # GCC would share variable templates between the modules, whose vectors differ in width.
  target_compile_options(_core_${isa} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-gnu-unique>)
  install(TARGETS _core_${isa} DESTINATION gpdpfa)
endforeach()
