cmake_minimum_required(VERSION 3.26)
project(duckcube LANGUAGES C)

# A failure here leaves a pure-Python wheel: see pyproject.toml.
if(NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  message(FATAL_ERROR "The kernels need GCC or Clang, and a 64-bit machine.")
endif()

option(DUCKCUBE_STRICT "Treat warnings as errors" OFF)
option(DUCKCUBE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_C_STANDARD 11)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${DUCKCUBE_STRICT})
add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wvla)
if(DUCKCUBE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -g -fno-omit-frame-pointer)
  add_link_options(${sanitizers})
endif()

find_package(Python REQUIRED COMPONENTS Interpreter Development.SABIModule)
file(GLOB sources CONFIGURE_DEPENDS "*.c" "ask/*.c" "learn/*.c")
python_add_library(_kernels MODULE ${sources} USE_SABI 3.11 WITH_SOABI)
target_include_directories(_kernels PRIVATE .)

# Without fused multiply-adds, each operation rounds as NumPy's does. -fopenmp-simd only reads the
# pragmas that allow a sum to be vectorised, and starts no threads.
target_compile_options(_kernels PRIVATE
  -O3 -ffp-contract=off -fno-math-errno -fno-trapping-math -fopenmp-simd
  $<$<C_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>) # Clang leaves minima and maxima unvectorised
target_link_libraries(_kernels PRIVATE m)
install(TARGETS _kernels DESTINATION duckcube/native)

if(UNIX)
  find_package(Threads REQUIRED)
  file(GLOB extension_sources CONFIGURE_DEPENDS "extension/*.c")
  add_library(extension MODULE ${extension_sources})
  target_compile_definitions(extension PRIVATE DUCKCUBE_VERSION="${SKBUILD_PROJECT_VERSION_FULL}")
  target_link_libraries(extension PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
  # Installed as a plain file, since to strip it would take its footer off.
  set(loadable "${CMAKE_CURRENT_BINARY_DIR}/duckcube.duckdb_extension")
  add_custom_command(TARGET extension POST_BUILD VERBATIM COMMAND Python::Interpreter
    "${CMAKE_CURRENT_SOURCE_DIR}/extension/append_footer.py" $<TARGET_FILE:extension> "${loadable}"
    "${SKBUILD_PROJECT_VERSION_FULL}")
  install(FILES "${loadable}" DESTINATION duckcube/native)
endif()
