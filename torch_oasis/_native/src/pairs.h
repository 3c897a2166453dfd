// Sums over the entries of one pair of rows, which are read where they lie.

// The sum of a term over two rows. A difference is first multiplied by `scale`, which is a number
// or points to one for each entry.
template <Term Kind, class T, class Scale>
OASIS_INLINE T pair_sum(const T* x, const T* y, Scale scale, Index size) {
  const auto add = [&](Vector<T> sum, Index k) {
    if constexpr (Kind == Term::product) {
      return sum + load(x + k) * load(y + k);
    } else if constexpr (std::is_pointer_v<Scale>) {
      return add_term<Kind, T>(sum, Vector<T>{}, (load(x + k) - load(y + k)) * load(scale + k));
    } else {
      return add_term<Kind, T>(sum, Vector<T>{}, (load(x + k) - load(y + k)) * scale);
    }
  };
  // Four sums, since each multiply-add waits for the last.
  Vector<T> a{}, b{}, c{}, d{};
  Index k = 0;
  for (; k + 4 * kLanes<T> <= size; k += 4 * kLanes<T>) {
    a = add(a, k);
    b = add(b, k + kLanes<T>);
    c = add(c, k + 2 * kLanes<T>);
    d = add(d, k + 3 * kLanes<T>);
  }
  for (; k + kLanes<T> <= size; k += kLanes<T>) a = add(a, k);
  T sum = total<T>((a + b) + (c + d));
  for (; k < size; k++) {
    T difference = x[k] - y[k];
    if constexpr (std::is_pointer_v<Scale>) {
      difference *= scale[k];
    } else {
      difference *= scale;
    }
    if constexpr (Kind == Term::product) sum += x[k] * y[k];
    if constexpr (Kind == Term::square) sum += difference * difference;
    if constexpr (Kind == Term::absolute) sum += std::max(difference, -difference);
  }
  return sum;
}

template <class T>
OASIS_INLINE T dot(const T* x, const T* y, Index size) {
  return pair_sum<Term::product>(x, y, T(1), size);
}
