cmake_minimum_required(VERSION 3.26)
project(duckcube LANGUAGES C)

# A failure here leaves a pure-Python wheel: see pyproject.toml.
if(NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  message(FATAL_ERROR "The kernels need GCC or Clang, and a 64-bit machine.")
endif()

option(DUCKCUBE_STRICT "Treat warnings as errors" OFF)
option(DUCKCUBE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.SABIModule)
file(GLOB sources CONFIGURE_DEPENDS "*.c" "ask/*.c" "learn/*.c")
python_add_library(_kernels MODULE ${sources} USE_SABI 3.11 WITH_SOABI)
set_target_properties(_kernels PROPERTIES
  C_STANDARD 11 C_VISIBILITY_PRESET hidden COMPILE_WARNING_AS_ERROR ${DUCKCUBE_STRICT})
target_include_directories(_kernels PRIVATE .)

# Without fused multiply-adds, each operation rounds as NumPy's does. -fopenmp-simd only reads the
# pragmas that allow a sum to be vectorised, and starts no threads.
target_compile_options(_kernels PRIVATE
  -O3 -ffp-contract=off -fno-math-errno -fno-trapping-math -fopenmp-simd
  -Wall -Wextra -Wpedantic -Wshadow -Wvla
  $<$<C_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>) # Clang leaves minima and maxima unvectorised
target_link_libraries(_kernels PRIVATE m)

if(DUCKCUBE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(_kernels PRIVATE ${sanitizers} -g -fno-omit-frame-pointer)
  target_link_options(_kernels PRIVATE ${sanitizers})
endif()

install(TARGETS _kernels DESTINATION duckcube/native)
