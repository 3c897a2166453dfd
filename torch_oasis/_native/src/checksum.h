// A sum over the bits of a matrix, which tells a layer whether its landmarks have changed.
#pragma once

#include <vector>

#include "jobs.h"

namespace oasis {

// Takes the bytes as 32-bit words. Returns the sums of their columns and then of their rows,
// weighted by 1, 3, 5 and so on, modulo 2^64.
inline std::uint64_t weighted_sums(Matrix<const char> bytes) {
  const Index width = bytes.columns / 4;
  std::vector<std::int64_t> sums(width + bytes.rows);
  std::int64_t* __restrict const columns = sums.data();
  for (Index i = 0; i < bytes.rows; i++) {
    const char* __restrict const row = bytes.row(i);
    std::int64_t across = 0;
    for (Index j = 0; j < width; j++) {
      std::int32_t word;
      std::memcpy(&word, row + 4 * j, 4);
      columns[j] += word;
      across += word;
    }
    columns[width + i] = across;
  }
  std::uint64_t total = 0;
  for (std::size_t k = 0; k < sums.size(); k++) total += std::uint64_t(columns[k]) * (2 * k + 1);
  return total;
}

}  // namespace oasis
