// Operations on vectors of kVectorBytes, which the including file defines.

template <class T>
struct VectorOf {
  typedef T Values __attribute__((vector_size(kVectorBytes)));
  using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  typedef Word Bits __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::Values;
template <class T>
using Bits = typename VectorOf<T>::Bits;
template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

#define OASIS_INLINE inline __attribute__((always_inline))
#define OASIS_UNROLL _Pragma("GCC unroll 16")

// Subtracting zero, unlike adding it, changes no number, and so costs nothing.
template <class T>
OASIS_INLINE Vector<T> splat(T value) {
  return value - Vector<T>{};
}

template <class T>
OASIS_INLINE Vector<T> load(const T* from) {
  Vector<T> values;
  __builtin_memcpy(&values, from, sizeof values);
  return values;
}

template <class T>
OASIS_INLINE void store(T* to, Vector<T> values) {
  __builtin_memcpy(to, &values, sizeof values);
}

// One vector of doubles, from entries of either precision.
template <class T>
OASIS_INLINE Vector<double> widened(const T* from) {
  Vector<double> values;
  OASIS_UNROLL for (Index lane = 0; lane < kLanes<double>; lane++) values[lane] = from[lane];
  return values;
}

// A product, rounded before it is added to anything. Fused, a² + b² could differ from b² + a².
template <class V>
OASIS_INLINE V unfused(V product) {
  const volatile V rounded = product;
  return rounded;
}

// A NaN stays, as in torch.clamp.
template <class T>
OASIS_INLINE Vector<T> clamp(Vector<T> values, T lowest, T highest) {
  values = splat(lowest) > values ? splat(lowest) : values;
  return splat(highest) < values ? splat(highest) : values;
}

template <class T>
OASIS_INLINE Vector<T> magnitude(Vector<T> values) {
  return (Vector<T>)((Bits<T>)values & ~(Bits<T>)splat(T(-0.0)));
}

template <class T>
OASIS_INLINE Vector<T> root(Vector<T> values) {
  OASIS_UNROLL for (Index lane = 0; lane < kLanes<T>; lane++) {
    values[lane] = sizeof(T) == 4 ? __builtin_sqrtf(values[lane]) : __builtin_sqrt(values[lane]);
  }
  return values;
}

// The sum of the lanes, by halves.
template <class T, int Bytes = kVectorBytes, class V>
OASIS_INLINE T total(V values) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return values[0] + values[1];
  } else {
    typedef T Half __attribute__((vector_size(Bytes / 2)));
    Half halves[2];
    __builtin_memcpy(halves, &values, Bytes);
    return total<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

// Taylor's coefficient of r^Power in 2^r.
template <int Power>
constexpr long double kTaylor = kTaylor<Power - 1> * 0.693147180559945309417232121458L / Power;
template <>
constexpr long double kTaylor<0> = 1;

// 2^r for |r| ≤ 1/2. The first term left out is under a tenth of an ulp.
template <class T, int Power = 0>
OASIS_INLINE Vector<T> series(Vector<T> r) {
  if constexpr (Power == (sizeof(T) == 4 ? 7 : 13)) {
    return splat(T(kTaylor<Power>));
  } else {
    return series<T, Power + 1>(r) * r + T(kTaylor<Power>);
  }
}

// Products are many times slower where they underflow, so kernel values stop at 2 to this power:
// the square root of the smallest normal number.
template <class T>
constexpr T kLowestExponent = (std::numeric_limits<T>::min_exponent - 1) / 2;

// 2^exponent, for an exponent that only round-off can make positive.
template <class T>
OASIS_INLINE Vector<T> decay(Vector<T> exponent) {
  constexpr int fraction_bits = std::numeric_limits<T>::digits - 1;
  constexpr int bias = std::numeric_limits<T>::max_exponent - 1;
  // Adding this rounds to a whole number, and leaves it in the lowest bits as a biased exponent.
  constexpr T shifter = T(3) * T(1LL << (fraction_bits - 1)) + bias;
  exponent = clamp<T>(exponent, kLowestExponent<T>, 0);
  const Vector<T> shifted = exponent + shifter;
  const Vector<T> whole_power = (Vector<T>)((Bits<T>)shifted << fraction_bits);
  return series<T>(exponent - (shifted - shifter)) * whole_power;
}
