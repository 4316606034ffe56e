cmake_minimum_required(VERSION 3.18)
project(gr-qmimo LANGUAGES NONE)

option(QMIMO_FETCH_DEPENDENCIES "Fetch with pip the Python packages that the system lacks, into a private folder" ON)

if(NOT Python3_EXECUTABLE AND PYTHON_EXECUTABLE)
    set(Python3_EXECUTABLE "${PYTHON_EXECUTABLE}")
endif()
if(NOT Python3_EXECUTABLE)
    execute_process(
        COMMAND sh "${PROJECT_SOURCE_DIR}/scripts/find-python"
        OUTPUT_VARIABLE found OUTPUT_STRIP_TRAILING_WHITESPACE
    )
    if(NOT found)
        message(FATAL_ERROR "No Python imports GNU Radio. Install it (apt install gnuradio), or set Python3_EXECUTABLE.")
    endif()
    set(Python3_EXECUTABLE "${found}" CACHE FILEPATH "The interpreter that GNU Radio belongs to")
endif()
find_package(Python3 3.10 REQUIRED COMPONENTS Interpreter)

# Runs a step of cmake/prepare.py and stores what it prints.
function(prepare result)
    execute_process(
        COMMAND "${Python3_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/cmake/prepare.py" ${ARGN}
        OUTPUT_VARIABLE output OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE status
    )
    if(NOT status EQUAL 0)
        message(FATAL_ERROR "${output}")
    endif()
    set(${result} "${output}" PARENT_SCOPE)
endfunction()

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS pyproject.toml)
if(QMIMO_FETCH_DEPENDENCIES)
    message(STATUS "Fetching the Python packages that the system lacks")
    prepare(dependencies fetch "${PROJECT_BINARY_DIR}/dependencies")
else()
    prepare(dependencies check)
endif()

# The package and what was fetched go to a private folder. A small qmimo.py on Python's path leads there.
set(private_dir lib/gr-qmimo)
if(EXISTS "${CMAKE_INSTALL_PREFIX}/${private_dir}/CMakeLists.txt")
    message(FATAL_ERROR "${CMAKE_INSTALL_PREFIX}/${private_dir} holds a checkout, which uninstalling would delete.")
endif()
set(GR_PYTHON_DIR "" CACHE STRING "Where qmimo.py goes; by default, where Python looks under the prefix")
set(python_dir "${GR_PYTHON_DIR}")
if(NOT python_dir)
    prepare(python_dir site "${CMAKE_INSTALL_PREFIX}")
endif()
get_filename_component(python_path "${python_dir}" ABSOLUTE BASE_DIR "${CMAKE_INSTALL_PREFIX}")
file(RELATIVE_PATH to_private "${python_path}" "${CMAKE_INSTALL_PREFIX}/${private_dir}")
set(LOADER_WRITER "the CMake install of gr-qmimo")
set(LOADER_FOLDERS "[\"${to_private}\"]")
configure_file(python/qmimo/loader.py.in install/qmimo.py @ONLY)
configure_file(cmake/qmimo.in install/qmimo @ONLY)

install(DIRECTORY python/qmimo DESTINATION ${private_dir} PATTERN __pycache__ EXCLUDE)
install(DIRECTORY grc examples DESTINATION ${private_dir}/qmimo PATTERN __pycache__ EXCLUDE)
if(dependencies)
    install(DIRECTORY "${dependencies}/" DESTINATION ${private_dir} USE_SOURCE_PERMISSIONS MESSAGE_NEVER)
endif()
install(FILES "${PROJECT_BINARY_DIR}/install/qmimo.py" DESTINATION "${python_dir}")
install(FILES python/gnuradio/qmimo/__init__.py DESTINATION "${python_dir}/gnuradio/qmimo")
install(PROGRAMS "${PROJECT_BINARY_DIR}/install/qmimo" DESTINATION bin)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks FILES_MATCHING PATTERN "*.yml")
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/qmimo PATTERN __pycache__ EXCLUDE)
# Users cannot write byte code into a system folder, and would compile the package at every start.
install(CODE "execute_process(COMMAND \"${Python3_EXECUTABLE}\" -m compileall -q
    \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/${private_dir}/qmimo\")")

configure_file(cmake/uninstall.cmake.in uninstall.cmake @ONLY)
add_custom_target(uninstall COMMAND "${CMAKE_COMMAND}" -P "${PROJECT_BINARY_DIR}/uninstall.cmake" VERBATIM)

# These try the source tree with the interpreter and the packages chosen above. scripts/test runs the full suite.
enable_testing()
set(qmimo "${Python3_EXECUTABLE}" -m qmimo)
add_test(NAME blocks COMMAND "${Python3_EXECUTABLE}" -c "from gnuradio import qmimo; qmimo.frame_sync")
add_test(NAME simulate COMMAND ${qmimo} simulate trial --antennas 16 --users 2 --taps 4 --frames 2 --overwrite)
add_test(NAME decode COMMAND ${qmimo} decode trial.sigmf-meta --json)
set_tests_properties(simulate PROPERTIES FIXTURES_SETUP recording)
set_tests_properties(decode PROPERTIES
    FIXTURES_REQUIRED recording PASS_REGULAR_EXPRESSION "\"crc_ok\": ?true" FAIL_REGULAR_EXPRESSION "\"crc_ok\": ?false"
)
set_tests_properties(blocks simulate decode PROPERTIES
    ENVIRONMENT "PYTHONPATH=${PROJECT_SOURCE_DIR}/python:${dependencies}:$ENV{PYTHONPATH}" TIMEOUT 300
)
