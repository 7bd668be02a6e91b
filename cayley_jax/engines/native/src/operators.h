// The operators G_j as lists of non-zero entries, in the order of a narrow envelope.
#pragma once

#include <vector>

#include "envelope.h"
#include "lanes.h"

namespace cayley {

struct Entry {
  Index row, column;
};

template <class T>
class Operators {
 public:
  struct Term {
    Index entry;
    Complex<T> value;
  };

  // `dense` is (count, size, size), row-major.
  Operators(const Complex<T>* dense, Index count, Index size)
      : envelope(narrow_envelope(couplings(dense, count, size))), terms(count) {
    for (Index i = 0; i < size; ++i) {
      for (Index k = envelope.first[i]; k <= envelope.last[i]; ++k) {
        const Index entry = entries.size(), at = envelope.order[i] * size + envelope.order[k];
        bool used = false;
        for (Index j = 0; j < count; ++j) {
          const Complex<T> value = dense[j * size * size + at];
          if (is_zero(value)) continue;
          terms[j].push_back({entry, value});
          used = true;
        }
        if (used) entries.push_back({i, k});
      }
    }
  }

  Index count() const { return terms.size(); }
  Index size() const { return envelope.size; }

  Envelope envelope;
  std::vector<Entry> entries;            // where any operator is not zero, row by row
  std::vector<std::vector<Term>> terms;  // each operator's values there

 private:
  static bool is_zero(Complex<T> value) { return value.re == 0 && value.im == 0; }

  static Graph couplings(const Complex<T>* dense, Index count, Index size) {
    const auto coupled = [&](Index i, Index k) {
      for (Index j = 0; j < count; ++j) {
        const Complex<T>* matrix = dense + j * size * size;
        if (!is_zero(matrix[i * size + k]) || !is_zero(matrix[k * size + i])) return true;
      }
      return false;
    };
    Graph graph(size);
    for (Index i = 0; i < size; ++i) {
      for (Index k = 0; k < i; ++k) {
        if (!coupled(i, k)) continue;
        graph[i].push_back(k);
        graph[k].push_back(i);
      }
    }
    return graph;
  }
};

}  // namespace cayley
