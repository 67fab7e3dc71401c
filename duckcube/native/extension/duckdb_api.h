/* The little that we use of DuckDB's C API, version 1.2.0, which every later DuckDB still offers.
   Its own header is only in DuckDB's source distribution. An extension is handed a table of functions. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define API_VERSION "v1.2.0"

typedef struct Chunk *Chunk;
typedef struct Vector *Vector;
typedef struct Type *Type;
typedef struct Connection *Connection;
typedef struct Database *Database;
typedef struct Function *Function;
typedef struct Call *Call;
typedef struct Loading *Loading;

// clang-format off
typedef enum {
    BOOLEAN = 1, TINYINT, SMALLINT, INTEGER, BIGINT, UTINYINT, USMALLINT, UINTEGER, UBIGINT, FLOAT, DOUBLE,
    TIMESTAMP, DATE, TIME, INTERVAL, HUGEINT, VARCHAR, BLOB, DECIMAL, TIMESTAMP_S, TIMESTAMP_MS, TIMESTAMP_NS,
    ENUM, LIST, STRUCT, MAP, UUID, TIMESTAMP_TZ = 31, UHUGEINT, ARRAY, ANY, TIME_NS = 39, TIMESTAMP_TZ_NS = 42
} TypeId;
// clang-format on

typedef struct {
    uint64_t offset, length;
} ListEntry;

enum { LONGEST_INLINED = 12 };

typedef union {
    struct {
        uint32_t length;
        char bytes[LONGEST_INLINED];
    } inlined;
    struct {
        uint32_t length;
        char prefix[4];
        const char *bytes;
    } held;
} String;

typedef struct {
    void (*set_error)(Loading, const char *);
    Database *(*get_database)(Loading);
    const void *(*get_api)(Loading, const char *version);
} Access;

/* Each one's place in the table, result, name and parameters. An int is 0 for success. */
#define API_FUNCTIONS(X)                                                                                     \
    X(3, int, connect, (Database, Connection *))                                                             \
    X(6, void, disconnect, (Connection *))                                                                   \
    X(25, void, free, (void *))                                                                              \
    X(156, Type, create_logical_type, (TypeId))                                                              \
    X(159, Type, create_list_type, (Type))                                                                   \
    X(163, Type, create_struct_type, (Type *, const char **, uint64_t))                                      \
    X(166, TypeId, get_type_id, (Type))                                                                      \
    X(167, uint8_t, decimal_width, (Type))                                                                   \
    X(168, uint8_t, decimal_scale, (Type))                                                                   \
    X(169, TypeId, decimal_internal_type, (Type))                                                            \
    X(170, TypeId, enum_internal_type, (Type))                                                               \
    X(171, uint32_t, enum_dictionary_size, (Type))                                                           \
    X(172, char *, enum_dictionary_value, (Type, uint64_t))                                                  \
    X(173, Type, list_type_child_type, (Type))                                                               \
    X(174, Type, array_type_child_type, (Type))                                                              \
    X(175, uint64_t, array_type_array_size, (Type))                                                          \
    X(178, uint64_t, struct_type_child_count, (Type))                                                        \
    X(179, char *, struct_type_child_name, (Type, uint64_t))                                                 \
    X(180, Type, struct_type_child_type, (Type, uint64_t))                                                   \
    X(184, void, destroy_logical_type, (Type *))                                                             \
    X(189, uint64_t, data_chunk_get_column_count, (Chunk))                                                   \
    X(190, Vector, data_chunk_get_vector, (Chunk, uint64_t))                                                 \
    X(191, uint64_t, data_chunk_get_size, (Chunk))                                                           \
    X(193, Type, vector_get_column_type, (Vector))                                                           \
    X(194, void *, vector_get_data, (Vector))                                                                \
    X(195, uint64_t *, vector_get_validity, (Vector))                                                        \
    X(196, void, vector_ensure_validity_writable, (Vector))                                                  \
    X(198, void, vector_assign_string_element_len, (Vector, uint64_t, const char *, uint64_t))               \
    X(199, Vector, list_vector_get_child, (Vector))                                                          \
    X(201, int, list_vector_set_size, (Vector, uint64_t))                                                    \
    X(202, int, list_vector_reserve, (Vector, uint64_t))                                                     \
    X(203, Vector, struct_vector_get_child, (Vector, uint64_t))                                              \
    X(204, Vector, array_vector_get_child, (Vector))                                                         \
    X(209, Function, create_scalar_function, (void))                                                         \
    X(210, void, destroy_scalar_function, (Function *))                                                      \
    X(211, void, scalar_function_set_name, (Function, const char *))                                         \
    X(212, void, scalar_function_set_varargs, (Function, Type))                                              \
    X(213, void, scalar_function_set_special_handling, (Function))                                           \
    X(214, void, scalar_function_set_volatile, (Function))                                                   \
    X(216, void, scalar_function_set_return_type, (Function, Type))                                          \
    X(217, void, scalar_function_set_extra_info, (Function, void *, void (*)(void *)))                       \
    X(218, void, scalar_function_set_function, (Function, void (*)(Call, Chunk, Vector)))                    \
    X(219, int, register_scalar_function, (Connection, Function))                                            \
    X(220, void *, scalar_function_get_extra_info, (Call))                                                   \
    X(221, void, scalar_function_set_error, (Call, const char *))

#define AS_MEMBER(place, result, name, parameters) result(*name) parameters;

extern struct Api {
    API_FUNCTIONS(AS_MEMBER)
} duckdb;
