#include "binding.h"
PyMethodDef learning_methods[] = {{0}};
