/* DuckDB's types and vectors, into a message and out of one. */
#pragma once

#include "duckdb_api.h"
#include "message.h"

/* Its types, its number of rows, and each vector. */
void put_chunk(Message *message, Chunk chunk);

/* For the caller to destroy; NULL on failure. */
Type take_type(Message *message);
void take_vector(Message *message, Vector vector, uint64_t rows);
