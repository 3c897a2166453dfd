// Orthogonal matching pursuit, a row at a time. `Pursuit._pursue` in seed/pursuit.py defines it.

// Adds row k to the inverse Cholesky factor of the support's Gram matrix, for an atom that has the
// products `column` with all atoms. Returns false if the atom depends on the support.
template <class T>
bool extend_inverse(Matrix<T> inverse, Index k, const T* column, const Index* support, T noise) {
  T* const added = inverse.row(k);
  T fresh = 1;  // the squared distance of the atom from the span of the support
  for (Index i = 0; i < k; i++) {
    const T* const earlier = inverse.row(i);
    T overlap = 0;
    for (Index j = 0; j <= i; j++) overlap += earlier[j] * column[support[j]];
    for (Index j = 0; j <= i; j++) added[j] -= overlap * earlier[j];
    fresh -= overlap * overlap;
  }
  const bool independent = fresh > (k + 1) * noise;
  const T scale = independent ? T(1 / __builtin_sqrt(fresh)) : 0;
  added[k] = 1;
  for (Index j = 0; j <= k; j++) added[j] *= scale;
  return independent;
}

// from −= factor · Σⱼ weights[j] · gram[support[j]], with a stretch of the sum in registers.
template <class T>
void subtract_rows(T* from, Matrix<T> gram, const Index* support, const T* weights, T factor,
                   Index count) {
  constexpr Index vectors = 4, stretch = vectors * kLanes<T>;
  Index first = 0;
  for (; first + stretch <= gram.columns; first += stretch) {
    Vector<T> sums[vectors] = {};
    for (Index j = 0; j < count; j++) {
      const T* const row = gram.row(support[j]) + first;
      OASIS_UNROLL for (Index v = 0; v < vectors; v++) {
        sums[v] += weights[j] * load(row + v * kLanes<T>);
      }
    }
    OASIS_UNROLL for (Index v = 0; v < vectors; v++) {
      T* const part = from + first + v * kLanes<T>;
      store(part, load(part) - factor * sums[v]);
    }
  }
  for (Index j = 0; j < count; j++) {
    for (Index rest = first; rest < gram.columns; rest++) {
      from[rest] -= factor * weights[j] * gram.row(support[j])[rest];
    }
  }
}

// Codes row `i`. The scratch space has kPursuitRows rows, with an entry for each atom.
template <class T>
void pursue(const Pursuit<T>& job, Index i, Matrix<T> room, Index* support) {
  const Index size = job.gram.rows;
  const Index steps = job.values.columns;
  T* const correlations = room.row(0);  // of each atom with the residual
  T* const sizes = room.row(1);
  for (Index j = 0; j < size; j++) correlations[j] = job.products.row(i)[j] * job.scales[j];
  const Matrix<T> inverse = {job.inverses.row(i), steps, steps, steps, 1};
  T* const values = job.values.row(i);
  values[0] = 0 * correlations[0];  // a row with NaN or inf takes no step, and gets a code of NaN
  T& left = job.left[i];
  const T enough = job.enough * left;
  const T useful = 4 * job.noise * T(__builtin_sqrt(left));

  for (Index k = 0; k < steps && left > enough; k++) {
    for (Index j = 0; j < size; j++) sizes[j] = T(__builtin_fabs(correlations[j]));
    for (Index j = 0; job.allowed.data && j < size; j++) sizes[j] *= job.allowed.row(i)[j];
    for (Index j = 0; j < k; j++) sizes[support[j]] = 0;  // round-off must not bring an atom back
    const Index best = first_largest(sizes, size);
    if (!(sizes[best] > useful)) return;
    if (!extend_inverse(inverse, k, job.gram.row(best), support, job.noise)) return;
    job.atoms.at(i, k) = support[k] = best;

    const T step = correlations[best] * inverse.at(k, k);
    for (Index j = 0; j <= k; j++) values[j] += step * inverse.at(k, j);
    left -= step * step;
    if (k + 1 < steps) subtract_rows(correlations, job.gram, support, inverse.row(k), step, k + 1);
  }
}
