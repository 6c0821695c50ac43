// The library's tables, seen as Eigen matrices without a copy.
#pragma once

#include <Eigen/Core>
#include <utility>

#include "gpdpfa/detail/support/table.hpp"

namespace gpdpfa::detail {

template <class T>
using RowMatrix = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
template <class Matrix>
using PaddedMap = Eigen::Map<Matrix, Eigen::Unaligned, Eigen::OuterStride<>>;

template <class T>
PaddedMap<const RowMatrix<T>> as_matrix(const Table<T>& table) {
  return {table[0], static_cast<Eigen::Index>(table.rows()),
          static_cast<Eigen::Index>(table.columns()),
          Eigen::OuterStride<>(static_cast<Eigen::Index>(table.stride()))};
}

template <class T>
PaddedMap<RowMatrix<T>> as_matrix(Table<T>& table) {
  const auto view = as_matrix(std::as_const(table));
  return {table[0], view.rows(), view.cols(), Eigen::OuterStride<>(view.outerStride())};
}

}  // namespace gpdpfa::detail
