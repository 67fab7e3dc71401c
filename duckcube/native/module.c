#include "binding.h"

static PyObject *instruction_set(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
#if HAS_CLONES
    if (__builtin_cpu_supports("avx512f")) return PyUnicode_FromString("AVX-512");
    if (__builtin_cpu_supports("avx2")) return PyUnicode_FromString("AVX2");
#endif
    return PyUnicode_FromString("baseline instructions");
}

static PyMethodDef methods[] = {
    {"instruction_set", instruction_set, METH_NOARGS, "The vector instructions that the kernels use here."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "duckcube.native._kernels",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__kernels(void) {
    PyMethodDef *groups[] = {table_methods, batch_methods, single_methods, learning_methods};
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < sizeof groups / sizeof *groups; i++)
        if (PyModule_AddFunctions(module, groups[i])) Py_CLEAR(module);
    return module;
}
