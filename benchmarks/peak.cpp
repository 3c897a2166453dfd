// Bare multiply-adds on the widest vectors of the processor that compiles this.
#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

typedef double Vector __attribute__((vector_size(kBytes)));
constexpr int kChains = 12;  // enough to hide the latency, few enough for sixteen registers

// Returns the float64 operations done. `result` keeps the compiler from skipping them.
extern "C" double multiply_adds(long steps, double factor, double* result) {
  Vector sums[kChains];
  for (int i = 0; i < kChains; i++) sums[i] = Vector{} + double(i);
  for (long step = 0; step < steps; step++) {
#pragma GCC unroll 12
    for (int i = 0; i < kChains; i++) sums[i] = sums[i] * factor + factor;
  }
  for (int i = 1; i < kChains; i++) sums[0] += sums[i];
  for (int lane = 0; lane < kBytes / 8; lane++) *result += sums[0][lane];
  return 2.0 * steps * kChains * kBytes / 8;
}
