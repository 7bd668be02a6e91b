// Prints one core's peak rate in double precision, in Gflop/s: multiply-adds that never wait.
#include <algorithm>
#include <chrono>
#include <cstdio>

#include "../cayley_jax/engines/native/src/lanes.h"

using Vector = cayley::Vector<double>;
constexpr int kSums = 12, kRounds = 10'000'000, kTrials = 10;
volatile double opaque = 0.5;

double rate() {
  const auto start = std::chrono::steady_clock::now();
  const Vector factor = Vector{} + opaque;
  Vector sums[kSums];
  for (Vector& sum : sums) sum = Vector{} + opaque;
  for (int round = 0; round < kRounds; ++round) {
    for (Vector& sum : sums) sum = sum * factor + factor;
  }
  Vector total{};
  for (const Vector& sum : sums) total += sum;
  for (int lane = 0; lane < cayley::kLanes<double>; ++lane) opaque = total[lane] / (2 * kSums);
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
  return 2e-9 * cayley::kLanes<double> * kSums * kRounds / seconds.count();
}

int main() {
  double best = 0;
  for (int trial = 0; trial < kTrials; ++trial) best = std::max(best, rate());
  std::printf("%.1f\n", best);
}
