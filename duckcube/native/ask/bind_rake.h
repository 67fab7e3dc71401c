#pragma once

#include "ask/bind_tables.h"

/* The four figures of `estimate`, for one box that was read from a dict of Regions. Returns false if the
   totals know none of its columns. Either way, check for an exception and `arena->failed`. */
bool rake_regions(const Part *part, PyObject *totals, PyObject *regions, const Boxes *box, Arena *arena,
                  double *figures);
