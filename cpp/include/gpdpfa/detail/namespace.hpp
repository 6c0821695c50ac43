// Keeps apart the copies of the library that one program builds for different instruction sets.
//
// Vectors are as wide as the instruction set, and so are the types that hold them. Those live in an
// inline namespace named for the width, so the linker never takes one width's code for another's.
#pragma once

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define GPDPFA_VECTOR_BYTES 64
#define GPDPFA_WIDTH width_512
#elif defined(__AVX2__)
#define GPDPFA_VECTOR_BYTES 32
#define GPDPFA_WIDTH width_256
#else
#define GPDPFA_VECTOR_BYTES 16
#define GPDPFA_WIDTH width_128
#endif

// Every later `namespace gpdpfa::detail` extends this one.
namespace gpdpfa::inline GPDPFA_WIDTH::detail {}
