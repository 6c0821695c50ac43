# A project that brings gpdpfa in as a folder, builds it for two instruction sets, and exports its
# own targets. Without optimisation nothing is inlined, so the linker sees every name twice.
cmake_minimum_required(VERSION 3.20)
project(consumer CXX)
add_subdirectory(../../.. gpdpfa)

foreach(width narrow wide)
  add_library(${width} fit.cpp)
  target_compile_definitions(${width} PRIVATE FIT=fit_${width})
  target_link_libraries(${width} PUBLIC gpdpfa::gpdpfa)
endforeach()
target_compile_options(wide PRIVATE -mavx2 -mfma)

add_executable(two_widths main.cpp)
target_link_libraries(two_widths PRIVATE narrow wide)

install(TARGETS narrow wide EXPORT consumerTargets)
install(EXPORT consumerTargets DESTINATION cmake)
