// Between NumPy arrays and the library's containers.
#pragma once

#include <pybind11/numpy.h>

#include <algorithm>
#include <functional>
#include <span>
#include <vector>

#include "gpdpfa/detail/model/derived.hpp"
#include "gpdpfa/detail/support/maps.hpp"

namespace bindings {

namespace detail = gpdpfa::detail;
namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::vector<T> to_vector(py::handle object) {
  const auto array = object.cast<Array<T>>();
  return {array.data(), array.data() + array.size()};
}

template <class T>
Array<T> to_array(const T* values, std::size_t size) {
  return Array<T>(static_cast<py::ssize_t>(size), values);
}

inline Array<double> to_array(const std::vector<double>& values) {
  return to_array(values.data(), values.size());
}

inline Array<double> zeros(std::size_t rows, std::size_t columns) {
  return py::module_::import("numpy").attr("zeros")(py::make_tuple(rows, columns));
}

inline gpdpfa::Table<double> to_table(py::handle object) {
  const auto array = object.cast<Array<double>>();
  detail::require(array.ndim() == 2, "the state's tables must be matrices");
  gpdpfa::Table<double> table(array.shape(0), array.shape(1));
  as_matrix(table) = detail::RowMatrix<double>::Map(array.data(), array.shape(0), array.shape(1));
  return table;
}

// The expression is evaluated straight into NumPy's memory.
template <class Expression, class T = typename Expression::Scalar>
Array<T> to_array(const Eigen::MatrixBase<Expression>& matrix) {
  Array<T> array({matrix.rows(), matrix.cols()});
  detail::RowMatrix<T>::Map(array.mutable_data(), matrix.rows(), matrix.cols()) = matrix;
  return array;
}

inline Array<double> to_array(const gpdpfa::Table<double>& table) {
  return to_array(as_matrix(table));
}

// One part of all the blocks, end to end.
template <class Block, class Part>
auto join(const std::vector<Block>& blocks, Part part) {
  using T = std::ranges::range_value_t<std::invoke_result_t<Part, const Block&>>;
  std::size_t size = 0;
  for (const Block& block : blocks) size += std::invoke(part, block).size();
  Array<T> array(static_cast<py::ssize_t>(size));
  T* out = array.mutable_data();
  for (const Block& block : blocks) out = std::ranges::copy(std::invoke(part, block), out).out;
  return array;
}

inline std::vector<std::vector<gpdpfa::Token>> split_tokens(const detail::Layout& layout,
                                                            std::span<const gpdpfa::Token> tokens) {
  std::vector<std::vector<gpdpfa::Token>> blocks(tokens.empty() ? 0 : layout.n_own_blocks());
  auto next = tokens.begin();
  for (std::size_t own = 0; own < blocks.size(); ++own) {
    const auto first = next;
    const auto starts = layout.block_starts(own);
    for (auto cells = starts.back() - starts.front(); cells > 0 && next != tokens.end(); ++next) {
      cells -= *next >= detail::ends_cell ? 1 : 0;
    }
    blocks[own].assign(first, next);
  }
  detail::require(next == tokens.end(), "the state has more tokens than the data");
  return blocks;
}

inline std::vector<gpdpfa::BlockCounts> split_into_blocks(const detail::Layout& layout,
                                                          std::span<const gpdpfa::Factor> sizes,
                                                          std::span<const gpdpfa::Factor> factors,
                                                          std::span<const std::int64_t> counts) {
  const std::vector<std::size_t> lengths = layout.count_blocks();
  const auto entries = [](const auto& part) {
    return std::accumulate(part.begin(), part.end(), std::size_t{0});
  };
  detail::require(sizes.size() == entries(lengths) && entries(sizes) == factors.size() &&
                      factors.size() == counts.size(),
                  "the state's feature counts have a wrong shape");
  const auto take = [](auto& rest, std::size_t size) {
    const auto head = rest.first(size);
    rest = rest.subspan(size);
    return std::vector(head.begin(), head.end());
  };
  std::vector<gpdpfa::BlockCounts> blocks(lengths.size());
  for (std::size_t own = 0; own < blocks.size(); ++own) {
    blocks[own].sizes = take(sizes, lengths[own]);
    const std::size_t size = entries(std::span(blocks[own].sizes));
    blocks[own].factors = take(factors, size);
    blocks[own].counts = take(counts, size);
  }
  return blocks;
}

}  // namespace bindings
