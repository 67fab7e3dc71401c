/* A DuckDB extension with no work of its own: it has each of our UDFs, and forwards its calls to Python. */
#define _POSIX_C_SOURCE 200809L
#include "child.h"
#include "vectors.h"

#include <stdlib.h>
#include <string.h>

struct Api duckdb;

static void forward(Call call, Chunk arguments, Vector result) {
    Message request = {0}, reply = {0};
    size_t length = begin_length(&request);
    put_text(&request, duckdb.scalar_function_get_extra_info(call));
    put_chunk(&request, arguments);
    end_length(&request, length);

    const char *failure = request.failed
                              ? "These values are too large to hand to duckcube. Leave the column out."
                              : child_exchange(&request, &reply);
    if (!failure) failure = take_text(&reply);
    if (!*failure) take_vector(&reply, result, duckdb.data_chunk_get_size(arguments));
    if (!*failure && reply.failed) failure = "duckcube's reply could not be read. Install duckcube again.";
    if (*failure) duckdb.scalar_function_set_error(call, failure);
    message_free(&request);
    message_free(&reply);
}

/* The next one that the greeting tells of. */
static bool add_function(Connection connection, Message *greeting) {
    const char *name = take_text(greeting);
    bool is_volatile = take_number(greeting);
    Type returned = take_type(greeting), any = duckdb.create_logical_type(ANY);
    Function function = duckdb.create_scalar_function();
    duckdb.scalar_function_set_name(function, name);
    duckdb.scalar_function_set_varargs(function, any);
    duckdb.scalar_function_set_return_type(function, returned);
    duckdb.scalar_function_set_special_handling(function); /* a NULL argument is passed on */
    if (is_volatile) duckdb.scalar_function_set_volatile(function);
    duckdb.scalar_function_set_extra_info(function, (void *)name, NULL);
    duckdb.scalar_function_set_function(function, forward);
    bool is_added = !greeting->failed && !duckdb.register_scalar_function(connection, function);
    duckdb.destroy_scalar_function(&function);
    duckdb.destroy_logical_type(&returned);
    duckdb.destroy_logical_type(&any);
    return is_added;
}

static const char *add_functions(Database database) {
    Message greeting;
    const char *failure = child_greeting(&greeting);
    Connection connection;
    if (failure) return failure;
    if (duckdb.connect(database, &connection)) return "duckcube could not connect to the database.";
    while (!failure && greeting.taken < greeting.size)
        if (!add_function(connection, &greeting)) failure = "duckcube's functions could not be added.";
    duckdb.disconnect(&connection);
    return failure;
}

__attribute__((visibility("default"))) bool duckcube_init_c_api(Loading loading, const Access *access) {
    void (*const *table)(void) = access->get_api(loading, API_VERSION);
    if (!table) return false;
#define FROM_TABLE(place, result, name, parameters) duckdb.name = (result(*) parameters)table[place];
    API_FUNCTIONS(FROM_TABLE)

    if (getenv("DUCKCUBE_TRIAL")) return true; /* the launcher only asks whether this DuckDB can load us */
    const char *failure = add_functions(*access->get_database(loading));
    if (failure) access->set_error(loading, failure);
    return !failure;
}
