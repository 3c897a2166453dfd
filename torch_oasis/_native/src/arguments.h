// From Python's buffers to matrices. No pointer leaves here unchecked.
#pragma once

#include <Python.h>

#include <deque>
#include <tuple>
#include <vector>

#include "jobs.h"
#include "threads.h"

namespace oasis {

inline void require(bool condition, const char* name, const char* problem) {
  if (condition) return;
  PyErr_Format(PyExc_ValueError, "The compiled core was given %s %s.", name, problem);
  throw Raised{};
}

template <class... Targets>
void parse(PyObject* tuple, const char* format, Targets*... targets) {
  if (!PyArg_ParseTuple(tuple, format, targets...)) throw Raised{};
}

// Not Py_RETURN_NONE, which in later Pythons' headers skips a reference that 3.11 needs.
inline PyObject* none() { return Py_BuildValue(""); }

enum class Use { read, write };
constexpr Index kAny = -1;

// Holds the buffers of one call, which keeps their memory in place until it ends.
class Buffers {
 public:
  Buffers() = default;
  Buffers(const Buffers&) = delete;
  ~Buffers() {
    for (Py_buffer& view : views_) PyBuffer_Release(&view);
  }

  template <class T>
  Matrix<T> matrix(PyObject* object, const char* name, Use use, Index rows, Index columns) {
    const Py_buffer& view = open<T>(object, name, use, 2);
    constexpr Index size = sizeof(T);
    const Matrix<T> found = {static_cast<T*>(view.buf), view.shape[0], view.shape[1],
                             view.strides[0] / size, view.strides[1] / size};
    require(rows == kAny || found.rows == rows, name, "with the wrong number of rows");
    require(columns == kAny || found.columns == columns, name, "with the wrong number of columns");
    require(use == Use::read || !overlaps_itself(found), name, "whose entries overlap");
    return found;
  }

  // Matrices of one shape. Returns the first, their number, and the entries from one to the next.
  template <class T>
  std::tuple<Matrix<T>, Index, Index> matrices(PyObject* object, const char* name) {
    const Py_buffer& view = open<T>(object, name, Use::read, 3);
    constexpr Index size = sizeof(T);
    const Matrix<T> first = {static_cast<T*>(view.buf), view.shape[1], view.shape[2],
                             view.strides[1] / size, view.strides[2] / size};
    return {first, view.shape[0], view.strides[0] / size};
  }

  template <class T>
  T* vector(PyObject* object, const char* name, Use use, Index size) {
    const Py_buffer& view = open<T>(object, name, use, 1);
    require(view.shape[0] == size, name, "of the wrong length");
    require(PyBuffer_IsContiguous(&view, 'C'), name, "with gaps");
    return static_cast<T*>(view.buf);
  }

  // The bytes of any array, in a row for each entry of its first dimension.
  Matrix<const char> bytes(PyObject* object) {
    Py_buffer& view = views_.emplace_back();
    if (PyObject_GetBuffer(object, &view, PyBUF_C_CONTIGUOUS)) {
      views_.pop_back();
      throw Raised{};
    }
    require(view.len > 0, "an array", "that is empty");
    const Index rows = view.ndim ? view.shape[0] : 1, columns = view.len / rows;
    return {static_cast<const char*>(view.buf), rows, columns, columns, 1};
  }

  // Ascending numbers below `limit`. They are copied, so that no other thread can change them once
  // they are checked.
  const Index* places(PyObject* object, Index size, Index limit) {
    const Index* const given = vector<Index>(object, "places", Use::read, size);
    const std::vector<Index>& own = places_.emplace_back(given, given + size);
    const auto fall = std::adjacent_find(own.begin(), own.end(), std::greater_equal<>());
    require(fall == own.end(), "places", "that do not ascend");
    require(size == 0 || (own.front() >= 0 && own.back() < limit), "places", "out of range");
    return own.data();
  }

  // From a pair of a (panels, depth, width) array and the number of its columns in use.
  template <class T>
  Panels<T> panels(PyObject* pair, const char* name, Use use, const Width& code, Index depth) {
    PyObject* array;
    Index columns;
    require(PyTuple_Check(pair), name, "that are not packed");
    parse(pair, "On", &array, &columns);
    const Py_buffer& view = open<T>(array, name, use, 3);
    const Index width = view.shape[2], lanes = code.vector_bytes / Index(sizeof(T));
    require(PyBuffer_IsContiguous(&view, 'C'), name, "with gaps");
    require(width > 0 && width % lanes == 0 && width <= lanes * code.most_vectors, name,
            "packed for another vector width");
    require(view.shape[1] > 0 && (depth == kAny || view.shape[1] == depth), name,
            "of the wrong depth");
    require(columns > 0 && (columns - 1) / width + 1 == view.shape[0], name,
            "with the wrong number of panels");
    return {static_cast<T*>(view.buf), view.shape[1], columns, width, view.shape[1] * width, width};
  }

  template <class T>
  Kernel<T> kernel(PyObject* tuple, Use use, const Width& code, Index features) {
    int measure, profile;
    PyObject *centre, *scale, *points, *varying;
    double gain, offset;
    Index degree;
    require(PyTuple_Check(tuple), "a kernel", "that is not a tuple");
    parse(tuple, "iiOOddnOO", &measure, &profile, &centre, &scale, &gain, &offset, &degree, &points,
          &varying);
    require(0 <= measure && measure < int(Measure::count), "a measure", "that it does not know");
    require(0 <= profile && profile < int(Profile::count), "a profile", "that it does not know");
    require(degree > 0, "a degree", "below 1");
    const bool all = varying == Py_None;
    require(all || Measure(measure) == Measure::expansion, "a measure", "that needs all features");
    const Index more = appended(Measure(measure));
    const Panels<T> packed = panels<T>(points, "points", use, code, all ? features + more : kAny);
    require(packed.depth >= more, "points", "of the wrong depth");
    return {Measure(measure),
            Profile(profile),
            vector<T>(centre, "a centre", Use::read, features),
            vector<T>(scale, "a scale", Use::read, features),
            T(gain),
            T(offset),
            degree,
            packed,
            all ? nullptr : places(varying, packed.depth - more, features)};
  }

  // From a ranking's steps, the floor, and the weights of `rows` rows or None.
  Keys keys(PyObject* tuple, Index rows) {
    Keys keys = {};
    Ranking& ranking = keys.ranking;
    PyObject* weights;
    require(PyTuple_Check(tuple), "keys", "that are not a tuple");
    parse(tuple, "(dddd)dO", &ranking.scale, &ranking.linear, &ranking.root, &ranking.top,
          &keys.floor, &weights);
    const bool sound = ranking.scale > 0 && ranking.linear >= 1 && ranking.linear <= 0x1p52;
    require(sound && std::isfinite(ranking.scale + ranking.root + ranking.top), "steps",
            "out of range");
    if (weights != Py_None) keys.weights = vector<double>(weights, "weights", Use::read, rows);
    return keys;
  }

 private:
  template <class T>
  const Py_buffer& open(PyObject* object, const char* name, Use use, int dimensions) {
    Py_buffer& view = views_.emplace_back();
    if (PyObject_GetBuffer(object, &view, use == Use::write ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) {
      views_.pop_back();
      throw Raised{};
    }
    const char* const codes = std::is_integral_v<T> ? "lq" : "fd";
    const bool typed =
        view.format && std::strlen(view.format) == 1 && std::strchr(codes, *view.format);
    require(typed && view.itemsize == sizeof(T), name, "of another dtype");
    require(view.ndim == dimensions && view.strides, name, "with the wrong number of dimensions");
    bool aligned = std::uintptr_t(view.buf) % sizeof(T) == 0;
    for (int axis = 0; axis < dimensions; axis++)
      aligned &= view.strides[axis] % view.itemsize == 0;
    require(aligned || view.len == 0, name, "whose entries are not aligned");
    return view;
  }

  template <class T>
  static bool overlaps_itself(Matrix<T> matrix) {
    if (matrix.rows == 0 || matrix.columns == 0) return false;
    if (std::abs(matrix.across) > std::abs(matrix.down)) matrix = matrix.transposed();
    const Index row_extent = std::abs(matrix.across) * (matrix.columns - 1);
    return (matrix.columns > 1 && row_extent == 0) ||
           (matrix.rows > 1 && std::abs(matrix.down) <= row_extent);
  }

  std::deque<Py_buffer> views_;  // a deque never moves its items
  std::deque<std::vector<Index>> places_;
};

}  // namespace oasis
