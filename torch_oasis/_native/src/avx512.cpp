// The core for AVX-512.
#include "greedy.h"
#include "packing.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl"))), \
                             apply_to = function)
#else
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512vl")
#endif

namespace oasis {
namespace avx512 {
constexpr int kVectorBytes = 64, kRegisters = 32;
#include "routines.h"
}  // namespace avx512

const Width kAvx512 = {"avx512", avx512::kVectorBytes, avx512::kMostVectors,
                       avx512::kRoutines<float>, avx512::kRoutines<double>};
}  // namespace oasis

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
