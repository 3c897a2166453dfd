// The Python module. It uses the limited API and nothing of torch, so one build serves every
// later version of both.
#include <Python.h>

#include <exception>

#include "calls.h"
#include "checksum.h"

namespace oasis {
namespace {

// The widths that this processor and its system can run, widest first.
std::vector<const Width*> supported() {
  std::vector<const Width*> widths;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx2 && avx512) widths.push_back(&kAvx512);
  if (avx2) widths.push_back(&kAvx2);
#endif
  widths.push_back(&kPlain);
  return widths;
}

const Width& named(const char* name) {
  const std::vector<const Width*> widths = supported();
  const auto found = std::find_if(widths.begin(), widths.end(), [&](const Width* width) {
    return !std::strcmp(width->name, name);
  });
  require(found != widths.end(), name, "as a vector width, which this processor lacks");
  return **found;
}

// Python is C, and must meet no C++ exception.
template <class Body>
PyObject* guarded(Body body) noexcept {
  try {
    return body();
  } catch (const Raised&) {
    return nullptr;
  } catch (const std::exception&) {  // only allocations throw
    return PyErr_NoMemory();
  }
}

// {name: (bytes in a vector, most vectors in a panel)}
PyObject* widths(PyObject*, PyObject*) {
  return guarded([]() -> PyObject* {
    const std::vector<const Width*> found = supported();
    PyObject* result = PyDict_New();
    for (const Width* width : found) {
      if (!result) break;
      PyObject* sizes = Py_BuildValue("nn", width->vector_bytes, width->most_vectors);
      if (!sizes || PyDict_SetItemString(result, width->name, sizes)) Py_CLEAR(result);
      Py_XDECREF(sizes);
    }
    return result;
  });
}

// A sum over the bits of an array.
PyObject* bit_sum(PyObject*, PyObject* array) {
  return guarded(
      [&] { return PyLong_FromUnsignedLongLong(weighted_sums(Buffers().bytes(array))); });
}

// Every other function takes (width, bytes in an entry, threads, its own arguments).
template <PyObject* (Call<float>::*Single)(PyObject*), PyObject* (Call<double>::*Double)(PyObject*)>
PyObject* dispatch(PyObject*, PyObject* arguments) {
  return guarded([&] {
    const char* name;
    Index bytes, threads;
    PyObject* own;
    parse(arguments, "snnO!", &name, &bytes, &threads, &PyTuple_Type, &own);
    require(bytes == 4 || bytes == 8, "a dtype", "other than float32 and float64");
    require(threads > 0, "a number of threads", "below 1");
    const Width& code = named(name);
    if (bytes == 4) return (Call<float>(code, code.singles, threads).*Single)(own);
    return (Call<double>(code, code.doubles, threads).*Double)(own);
  });
}

#define OASIS_CALL(name) \
  {#name, dispatch<&Call<float>::name, &Call<double>::name>, METH_VARARGS, nullptr}

PyMethodDef methods[] = {
    {"widths", widths, METH_NOARGS, nullptr},
    {"bit_sum", bit_sum, METH_O, nullptr},
    OASIS_CALL(pack),
    OASIS_CALL(pack_points),
    OASIS_CALL(values),
    OASIS_CALL(expand_directly),
    OASIS_CALL(expand),
    OASIS_CALL(extend),
    OASIS_CALL(catch_up),
    OASIS_CALL(lazy_pivots),
    OASIS_CALL(multiply),
    OASIS_CALL(multiply_flat),
    OASIS_CALL(multiply_both_ways),
    OASIS_CALL(pivots),
    OASIS_CALL(moments),
    OASIS_CALL(lower_distances),
    OASIS_CALL(take_farthest),
    OASIS_CALL(sketch),
    OASIS_CALL(pivots_in_sets),
    OASIS_CALL(nearest),
    OASIS_CALL(pursue),
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_core", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr,
};

}  // namespace
}  // namespace oasis

PyMODINIT_FUNC PyInit__core() {
  oasis::prepare_threads();
  return PyModuleDef_Init(&oasis::definition);
}
