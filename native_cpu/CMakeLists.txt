cmake_minimum_required(VERSION 3.19)
project(jaxcse_kernel LANGUAGES C)

option(JAXCSE_WERROR "Treat warnings as errors" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

add_library(_kernel MODULE avx2.c portable.c halves.c
  ffi/call.c ffi/operands.c ffi/handlers.c ffi/threads.c)
set_target_properties(_kernel PROPERTIES
  PREFIX "" SUFFIX ".so" C_STANDARD 11 C_VISIBILITY_PRESET hidden)
target_include_directories(_kernel SYSTEM PRIVATE "${JAXLIB_DIR}/include")
target_compile_options(_kernel PRIVATE -Wall -Wextra -Wshadow $<$<BOOL:${JAXCSE_WERROR}>:-Werror>)
install(TARGETS _kernel DESTINATION jaxcse)
