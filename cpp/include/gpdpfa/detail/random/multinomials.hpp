// A batch of multinomials, in a time that does not grow with their counts.
//
// The weights form the trees of categorical.hpp. A binomial divides each node's count between its
// children, and all the nodes of a level are drawn together.
#pragma once

#include <array>
#include <cstdint>

#include "gpdpfa/detail/random/binomials.hpp"

namespace gpdpfa::detail {

template <class T>
class Multinomials {
 public:
  static constexpr std::size_t width = simd::lanes<T>;  // Also the size of a batch
  static constexpr std::int64_t largest_count = std::int64_t{1} << std::numeric_limits<T>::digits;

  [[nodiscard]] std::size_t size() const { return size_; }

  // The new member weighs a * b, of `length` numbers in whole vectors, with a positive total.
  template <class Real>
  void add(std::int64_t count, const Real* a, const Real* b, std::size_t length) {
    rows_ = length / width;
    for (auto* table : {&weights_, &before_}) table->resize(rows_ * row_stride);
    V sum{};
    for (std::size_t row = 0; row < rows_; ++row) {
      const V weight =
          simd::load_as<T>(a + row * width, width) * simd::load_as<T>(b + row * width, width);
      simd::store(&weights_[row * row_stride + size_ * width], weight);
      simd::store(&before_[row * row_stride + size_ * width], sum);
      sum += weight;
    }
    simd::store(node(sums_, width + size_), sum);
    counts_[width + size_++] = static_cast<T>(count);
  }

  // Calls give(member, first category, a vector of counts), and empties the batch.
  void draw(Stream& rng, auto give) {
    const std::size_t size = std::exchange(size_, 0);
    if (size == 0) return;
    std::fill(node(counts_, 1) + size, node(counts_, 2), 0);
    Ingredients<T> source(rng);
    sum_nodes();
    divide_among_lanes(source);
    T* rests = node(counts_, width);
    for (std::size_t row = rows_; row-- > 1;) {
      splitter_.split(source, rests, &weights_[row * row_stride], &before_[row * row_stride],
                      firsts_.data(), size * width);
      for (std::size_t member = 0; member < size; ++member) {
        const V taken = simd::load(node(firsts_, member));
        simd::store(rests + member * width, simd::load(rests + member * width) - taken);
        give(member, row * width, taken);
      }
    }
    for (std::size_t member = 0; member < size; ++member) {
      give(member, std::size_t{0}, simd::load(rests + member * width));
    }
  }

 private:
  using V = simd::Vec<T>;
  static constexpr std::size_t row_stride = width * width;

  // Vector i of nodes has its children in vectors 2i and 2i + 1. Vector 1 holds the roots, and
  // vector width + i the lanes of member i.
  static T* node(auto& table, std::size_t i) { return table.data() + i * width; }

  void sum_nodes() {
    for (std::size_t i = width; i-- > 1;) {
      const V low = simd::load(node(sums_, 2 * i));
      const V high = simd::load(node(sums_, 2 * i + 1));
      simd::store(node(lefts_, i), simd::every_other<0>(low, high));
      simd::store(node(rights_, i), simd::every_other<1>(low, high));
      simd::store(node(sums_, i), simd::load(node(lefts_, i)) + simd::load(node(rights_, i)));
    }
  }

  void divide_among_lanes(Ingredients<T>& source) {
    for (std::size_t level = 1; level < width; level *= 2) {
      splitter_.split(source, node(counts_, level), node(lefts_, level), node(rights_, level),
                      node(firsts_, level), level * width);
      for (std::size_t i = level; i < 2 * level; ++i) {
        const V left = simd::load(node(firsts_, i));
        const V right = simd::load(node(counts_, i)) - left;
        simd::store(node(counts_, 2 * i), simd::interleave<0>(left, right));
        simd::store(node(counts_, 2 * i + 1), simd::interleave<1>(left, right));
      }
    }
  }

  alignas(V) std::array<T, 2 * row_stride> sums_{};
  std::array<T, 2 * row_stride> counts_{};
  std::array<T, row_stride> lefts_{};
  std::array<T, row_stride> rights_{};
  std::array<T, row_stride> firsts_{};
  simd::Array<T> weights_;  // Rows x members x lanes
  simd::Array<T> before_;   // Their running sums down the rows
  Splitter<T> splitter_;
  std::size_t rows_ = 0;
  std::size_t size_ = 0;
};

}  // namespace gpdpfa::detail
