// The core for AVX2 with fused multiply-adds.
#include "greedy.h"
#include "packing.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

namespace oasis {
namespace avx2 {
constexpr int kVectorBytes = 32, kRegisters = 16;
#include "routines.h"
}  // namespace avx2

const Width kAvx2 = {"avx2", avx2::kVectorBytes, avx2::kMostVectors, avx2::kRoutines<float>,
                     avx2::kRoutines<double>};
}  // namespace oasis

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
