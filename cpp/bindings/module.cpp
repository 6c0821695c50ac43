// The extension module, built once for each instruction set.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "bind_cells.hpp"
#include "bind_filters.hpp"
#include "bind_products.hpp"
#include "bind_random.hpp"
#include "bind_rows.hpp"
#include "bind_sampler.hpp"
#include "gpdpfa/detail/simd/instruction_set.hpp"

PYBIND11_MODULE(GPDPFA_MODULE, module) {
  module.def("supported_instruction_sets", gpdpfa::detail::supported_instruction_sets);
  module.def("chosen_instruction_set", gpdpfa::detail::chosen_instruction_set);
  bindings::bind_sampler(module);
  bindings::bind_rows(module);
  bindings::bind_random(module);
  bindings::bind_products(module);
  bindings::bind_cells(module);
  bindings::bind_filters(module);
}
