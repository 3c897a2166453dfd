// The keys by which rows compete. `Ranking.keys` in _selection/ranking.py defines them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace oasis {

struct Ranking {
  double scale, linear, root, top;

  double key(double residual) const {
    const double relative = std::clamp(residual / scale, 0.0, 1.0);
    // The only product here that rounds. Fused with the subtraction, it would differ from torch's.
    const volatile double near_top = std::sqrt(1 - relative) * top;
    constexpr double shifter = 0x1.8p52;  // adding it rounds to a whole number, with no call
    return relative * linear + (std::sqrt(relative) * root - near_top) + shifter - shifter;
  }

  // The product, rounded to log₂(linear) bits of fraction.
  double key(double residual, double weight) const {
    double product = std::clamp(residual / scale, 0.0, 1.0) * weight;
    const auto step = std::uint64_t(0x1p52 / linear);
    std::uint64_t word;
    std::memcpy(&word, &product, sizeof word);
    word = (word + step / 2) & -step;
    std::memcpy(&product, &word, sizeof word);
    return product;
  }
};

}  // namespace oasis
