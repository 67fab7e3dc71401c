#include "vectors.h"

#include <stdlib.h>
#include <string.h>

static const uint64_t NO_ROW = UINT64_MAX; /* stands for a field of a NULL, under which anything may lie */

/* The bytes of one value, or 0 if that varies or the type is unknown to us. */
static size_t width_of(TypeId id) {
    // clang-format off
    static const uint8_t widths[] = {
        [BOOLEAN] = 1, [TINYINT] = 1, [UTINYINT] = 1, [SMALLINT] = 2, [USMALLINT] = 2,
        [INTEGER] = 4, [UINTEGER] = 4, [FLOAT] = 4, [DATE] = 4, [BIGINT] = 8, [UBIGINT] = 8, [DOUBLE] = 8,
        [TIME] = 8, [TIME_NS] = 8, [TIMESTAMP] = 8, [TIMESTAMP_S] = 8, [TIMESTAMP_MS] = 8, [TIMESTAMP_NS] = 8,
        [TIMESTAMP_TZ] = 8, [TIMESTAMP_TZ_NS] = 8, [INTERVAL] = 16, [HUGEINT] = 16, [UHUGEINT] = 16, [UUID] = 16,
    };
    // clang-format on
    return (size_t)id < sizeof widths ? widths[id] : 0;
}

/* The type that a vector's memory is laid out for. */
static TypeId stored_as(Type type) {
    TypeId id = duckdb.get_type_id(type);
    if (id == DECIMAL) return duckdb.decimal_internal_type(type);
    if (id == ENUM) return duckdb.enum_internal_type(type);
    return id == MAP ? LIST : id == BLOB ? VARCHAR : id;
}

static bool is_set(const uint64_t *bits, uint64_t place) { return bits[place / 64] >> place % 64 & 1; }

static void put_name(Message *message, char *name) {
    put_text(message, name ? name : "");
    duckdb.free(name);
}

/* Destroys it too. */
static void put_type(Message *message, Type type) {
    TypeId id = duckdb.get_type_id(type);
    put_number(message, id);
    if (id == DECIMAL || id == ENUM) put_number(message, stored_as(type));
    if (id == DECIMAL) {
        put_number(message, duckdb.decimal_width(type));
        put_number(message, duckdb.decimal_scale(type));
    } else if (id == ENUM) {
        uint64_t labels = duckdb.enum_dictionary_size(type);
        put_number(message, labels);
        for (uint64_t k = 0; k < labels; k++) put_name(message, duckdb.enum_dictionary_value(type, k));
    } else if (id == STRUCT) {
        uint64_t fields = duckdb.struct_type_child_count(type);
        put_number(message, fields);
        for (uint64_t k = 0; k < fields; k++) {
            put_name(message, duckdb.struct_type_child_name(type, k));
            put_type(message, duckdb.struct_type_child_type(type, k));
        }
    } else if (id == LIST || id == MAP || id == ARRAY) {
        put_type(message, (id == ARRAY ? duckdb.array_type_child_type : duckdb.list_type_child_type)(type));
    }
    duckdb.destroy_logical_type(&type);
}

static void put_vector(Message *message, Vector vector, const uint64_t *chosen, uint64_t count);

/* Puts which of them are NULL, and gives the rows again with NO_ROW for those. */
static uint64_t *put_validity(Message *message, Vector vector, const uint64_t *chosen, uint64_t count) {
    const uint64_t *valid = duckdb.vector_get_validity(vector);
    uint64_t *rows = malloc((count + 1) * sizeof *rows), nulls = 0;
    message->failed |= !rows;
    for (uint64_t i = 0; rows && i < count; i++) {
        uint64_t row = chosen ? chosen[i] : i;
        rows[i] = row == NO_ROW || (valid && !is_set(valid, row)) ? NO_ROW : row;
        nulls += rows[i] == NO_ROW;
    }
    put_number(message, nulls);
    uint8_t *bits = nulls ? message_grow(message, (count + 7) / 8) : NULL;
    for (uint64_t i = 0; bits && i < count; i++) bits[i / 8] |= (uint8_t)((rows[i] != NO_ROW) << i % 8);
    return rows;
}

static void put_values(Message *message, const char *data, size_t width, const uint64_t *rows,
                       uint64_t count) {
    char *values = message_grow(message, count * width);
    for (uint64_t i = 0, end; values && i < count; i = end) {
        for (end = i + 1; rows[i] != NO_ROW && end < count && rows[end] == rows[end - 1] + 1;) end++;
        if (rows[i] != NO_ROW) memcpy(values + i * width, data + rows[i] * width, (end - i) * width);
    }
}

static void put_strings(Message *message, const String *strings, const uint64_t *rows, uint64_t count) {
    uint32_t *offsets = message_grow(message, (count + 1) * sizeof *offsets);
    uint64_t total = 0;
    for (uint64_t i = 0; offsets && i < count; i++)
        offsets[i + 1] = (uint32_t)(total += rows[i] == NO_ROW ? 0 : strings[rows[i]].held.length);
    message->failed |= total > INT32_MAX;
    char *bytes = message_grow(message, total);
    for (uint64_t i = 0; bytes && i < count; i++) {
        if (rows[i] == NO_ROW) continue;
        const String *string = &strings[rows[i]];
        uint32_t length = string->held.length;
        memcpy(bytes, length <= LONGEST_INLINED ? string->inlined.bytes : string->held.bytes, length);
        bytes += length;
    }
}

/* Of lists, or else of arrays that each have `size` items. */
static ListEntry entry_of(const ListEntry *lists, uint64_t size, uint64_t row) {
    return row == NO_ROW ? (ListEntry){0, 0} : size ? (ListEntry){row * size, size} : lists[row];
}

static void put_lists(Message *message, Vector vector, uint64_t size, const uint64_t *rows, uint64_t count) {
    const ListEntry *lists = size ? NULL : duckdb.vector_get_data(vector);
    uint32_t *offsets = message_grow(message, (count + 1) * sizeof *offsets);
    uint64_t total = 0;
    for (uint64_t i = 0; offsets && i < count; i++)
        offsets[i + 1] = (uint32_t)(total += entry_of(lists, size, rows[i]).length);
    uint64_t *items = offsets && total <= INT32_MAX ? malloc((total + 1) * sizeof *items) : NULL;
    message->failed |= !items;
    for (uint64_t i = 0; items && i < count; i++) {
        ListEntry entry = entry_of(lists, size, rows[i]);
        for (uint64_t k = 0; k < entry.length; k++) items[offsets[i] + k] = entry.offset + k;
    }
    put_vector(message, (size ? duckdb.array_vector_get_child : duckdb.list_vector_get_child)(vector), items,
               total);
    free(items);
}

/* The `chosen` rows, or the first ones. Of a type that we do not know, it is only which are NULL. */
static void put_vector(Message *message, Vector vector, const uint64_t *chosen, uint64_t count) {
    if (message->failed) return;
    uint64_t *rows = put_validity(message, vector, chosen, count);
    Type type = duckdb.vector_get_column_type(vector);
    TypeId id = stored_as(type);
    if (id == STRUCT)
        for (uint64_t k = 0; k < duckdb.struct_type_child_count(type); k++)
            put_vector(message, duckdb.struct_vector_get_child(vector, k), rows, count);
    else if (id == LIST || id == ARRAY)
        put_lists(message, vector, id == ARRAY ? duckdb.array_type_array_size(type) : 0, rows, count);
    else if (id == VARCHAR) put_strings(message, duckdb.vector_get_data(vector), rows, count);
    else if (width_of(id)) put_values(message, duckdb.vector_get_data(vector), width_of(id), rows, count);
    duckdb.destroy_logical_type(&type);
    free(rows);
}

void put_chunk(Message *message, Chunk chunk) {
    uint64_t columns = duckdb.data_chunk_get_column_count(chunk), rows = duckdb.data_chunk_get_size(chunk);
    size_t types = begin_length(message);
    for (uint64_t k = 0; k < columns; k++)
        put_type(message, duckdb.vector_get_column_type(duckdb.data_chunk_get_vector(chunk, k)));
    end_length(message, types);
    put_number(message, rows);
    for (uint64_t k = 0; k < columns; k++)
        put_vector(message, duckdb.data_chunk_get_vector(chunk, k), NULL, rows);
}

static Type take_struct_type(Message *message) {
    enum { MOST_FIELDS = 64 };
    Type fields[MOST_FIELDS] = {0};
    const char *names[MOST_FIELDS];
    uint64_t count = take_number(message);
    message->failed |= count > MOST_FIELDS;
    for (uint64_t k = 0; !message->failed && k < count; k++) {
        names[k] = take_text(message);
        fields[k] = take_type(message);
    }
    Type type = message->failed ? NULL : duckdb.create_struct_type(fields, names, count);
    for (int k = 0; k < MOST_FIELDS; k++) duckdb.destroy_logical_type(&fields[k]);
    return type;
}

Type take_type(Message *message) {
    TypeId id = (TypeId)take_number(message);
    if (id == STRUCT) return take_struct_type(message);
    if (id != LIST) return message->failed ? NULL : duckdb.create_logical_type(id);
    Type item = take_type(message), list = item ? duckdb.create_list_type(item) : NULL;
    duckdb.destroy_logical_type(&item);
    return list;
}

static void take_validity(Message *message, Vector vector, uint64_t rows) {
    const uint64_t *bits = take_number(message) ? take(message, (rows + 63) / 64, sizeof *bits) : NULL;
    if (!bits) return;
    duckdb.vector_ensure_validity_writable(vector);
    uint64_t *valid = duckdb.vector_get_validity(vector);
    for (uint64_t i = 0; i < rows; i++) valid[i / 64] &= ~((uint64_t)!is_set(bits, i) << i % 64);
}

/* Where each of so many strings or lists begins, and where the last ends; or NULL. */
static const uint32_t *take_offsets(Message *message, uint64_t rows) {
    const uint32_t *offsets = take(message, rows + 1, sizeof *offsets);
    for (uint64_t i = 0; offsets && i < rows; i++) message->failed |= offsets[i] > offsets[i + 1];
    return message->failed ? NULL : offsets;
}

static void take_strings(Message *message, Vector vector, uint64_t rows) {
    const uint32_t *offsets = take_offsets(message, rows);
    const char *bytes = offsets ? take(message, offsets[rows], 1) : NULL;
    for (uint64_t i = 0; bytes && i < rows; i++)
        duckdb.vector_assign_string_element_len(vector, i, bytes + offsets[i], offsets[i + 1] - offsets[i]);
}

static void take_lists(Message *message, Vector vector, uint64_t rows) {
    const uint32_t *offsets = take_offsets(message, rows);
    message->failed |= !offsets || duckdb.list_vector_reserve(vector, offsets[rows]) ||
                       duckdb.list_vector_set_size(vector, offsets[rows]);
    if (message->failed) return;
    ListEntry *lists = duckdb.vector_get_data(vector);
    for (uint64_t i = 0; i < rows; i++) lists[i] = (ListEntry){offsets[i], offsets[i + 1] - offsets[i]};
    take_vector(message, duckdb.list_vector_get_child(vector), offsets[rows]);
}

void take_vector(Message *message, Vector vector, uint64_t rows) {
    take_validity(message, vector, rows);
    Type type = duckdb.vector_get_column_type(vector);
    TypeId id = stored_as(type);
    if (id == STRUCT) {
        for (uint64_t k = 0; k < duckdb.struct_type_child_count(type); k++)
            take_vector(message, duckdb.struct_vector_get_child(vector, k), rows);
    } else if (id == LIST) {
        take_lists(message, vector, rows);
    } else if (id == VARCHAR) {
        take_strings(message, vector, rows);
    } else {
        message->failed |= !width_of(id);
        const void *values = message->failed ? NULL : take(message, rows, width_of(id));
        if (values && rows) memcpy(duckdb.vector_get_data(vector), values, rows * width_of(id));
    }
    duckdb.destroy_logical_type(&type);
}
