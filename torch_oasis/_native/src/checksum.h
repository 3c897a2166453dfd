// A sum over the bits of a matrix, which tells a layer whether its landmarks have changed.
#pragma once

#include <vector>

#include "jobs.h"

namespace oasis {

// The sums of the columns and then of the rows, weighted by 1, 3, 5 and so on, modulo 2^64.
inline std::uint64_t weighted_sums(Matrix<const std::int32_t> words) {
  std::vector<std::int64_t> sums(words.columns + words.rows);
  for (Index i = 0; i < words.rows; i++) {
    const std::int32_t* const row = words.row(i);
    std::int64_t* const columns = sums.data();
    std::int64_t across = 0;
    for (Index j = 0; j < words.columns; j++) {
      columns[j] += row[j];
      across += row[j];
    }
    sums[words.columns + i] = across;
  }
  std::uint64_t total = 0;
  for (std::size_t k = 0; k < sums.size(); k++) total += std::uint64_t(sums[k]) * (2 * k + 1);
  return total;
}

}  // namespace oasis
