# Under pip, Eigen comes from the build requirement cmeel-eigen; otherwise from the system.
if(GPDPFA_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
  execute_process(COMMAND ${Python_EXECUTABLE} -c
    "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
    OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
find_package(Eigen3 QUIET NO_MODULE HINTS ${eigen_prefix})

string(CONCAT how_to_get_eigen "Install Eigen 3.4 or later (apt install libeigen3-dev, or brew "
  "install eigen), or pip install cmeel-eigen and pass -DCMAKE_PREFIX_PATH=$(python -m cmeel cmake).")
if(Eigen3_FOUND)
  target_link_libraries(gpdpfa INTERFACE $<BUILD_INTERFACE:Eigen3::Eigen>)
elseif(GPDPFA_PYTHON OR GPDPFA_TESTS)
  message(FATAL_ERROR "Eigen was not found. ${how_to_get_eigen}")
elseif(GPDPFA_BENCH)
  message(WARNING "Without Eigen the benchmark is not built. ${how_to_get_eigen}")
  set(GPDPFA_BENCH OFF)
endif()
