find_package(pybind11 3.0 CONFIG REQUIRED)

foreach(isa IN LISTS GPDPFA_INSTRUCTION_SETS)
  pybind11_add_module(_core_${isa} NO_EXTRAS module.cpp)
  gpdpfa_configure(_core_${isa} ${isa})
  target_compile_definitions(_core_${isa} PRIVATE GPDPFA_MODULE=_core_${isa})
  # GCC would share variable templates between the modules, whose vectors differ in width.
  target_compile_options(_core_${isa} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-gnu-unique>)
  install(TARGETS _core_${isa} DESTINATION gpdpfa)
endforeach()

# The modules contain pybind11, so the wheel carries the licence of the copy that built them.
if(SKBUILD)
  execute_process(COMMAND ${Python_EXECUTABLE} -c
    "import importlib.metadata as m; print(*(f.locate() for f in m.files('pybind11') if f.name == 'LICENSE'))"
    OUTPUT_VARIABLE licence OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(EXISTS "${licence}")
    install(FILES ${licence} DESTINATION ${SKBUILD_METADATA_DIR}/licenses RENAME LICENSE.pybind11)
  else()
    message(WARNING "pybind11's licence was not found. Add it before you pass this wheel on.")
  endif()
endif()
