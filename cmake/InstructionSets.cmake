# Each instruction set gets a binary of its own. In a shared one the linker could keep the
# AVX-512 copy of an inline function, which would then crash older processors.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" GPDPFA_X86_64)

set(GPDPFA_INSTRUCTION_SETS baseline)
if(GPDPFA_X86_64)
  list(APPEND GPDPFA_INSTRUCTION_SETS avx2 avx512)
endif()
set(GPDPFA_ISAS "" CACHE STRING "The instruction sets to build for; by default all")
if(GPDPFA_ISAS)
  set(GPDPFA_INSTRUCTION_SETS ${GPDPFA_ISAS})
endif()
set(GPDPFA_FLAGS_avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
set(GPDPFA_FLAGS_avx512 ${GPDPFA_FLAGS_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)

function(gpdpfa_configure target isa)
  target_link_libraries(${target} PRIVATE gpdpfa::gpdpfa)
  target_compile_options(${target} PRIVATE
    ${GPDPFA_FLAGS_${isa}} -fno-math-errno -ffp-contract=fast -Wall -Wextra)
  if(isa STREQUAL avx512 AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # GCC 12 warns of its own intrinsics, as Eigen uses them.
    target_compile_options(${target} PRIVATE -Wno-maybe-uninitialized -Wno-uninitialized)
  endif()
  target_compile_definitions(${target} PRIVATE
    GPDPFA_ISA="${isa}" $<$<BOOL:${GPDPFA_X86_64}>:GPDPFA_X86_VARIANTS>)
  if(GPDPFA_SANITIZE)
    set(flags -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${target} PRIVATE ${flags} -D_GLIBCXX_ASSERTIONS)
    target_link_options(${target} PRIVATE ${flags})
  endif()
endfunction()
