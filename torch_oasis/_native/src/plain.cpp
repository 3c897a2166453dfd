// The core for the 128-bit vectors that every 64-bit processor has: SSE2, or NEON.
#include "greedy.h"
#include "packing.h"

namespace oasis {
namespace plain {
#if defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif
#include "routines.h"
}  // namespace plain

const Width kPlain = {"plain", plain::kVectorBytes, plain::kMostVectors, plain::kRoutines<float>,
                      plain::kRoutines<double>};
}  // namespace oasis
