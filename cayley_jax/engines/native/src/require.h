// The check of an argument. Its complaint reaches the user as a JAX error.
#pragma once

#include <stdexcept>

namespace cayley {

inline void require(bool condition, const char* complaint) {
  if (!condition) throw std::invalid_argument(complaint);
}

}  // namespace cayley
