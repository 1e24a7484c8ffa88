/* What pool servers say, through the real links, census and reports. Each line of the input is a
 * connection number (1 byte) and the next reply on it. One that is no JSON object is a refusal. */
#include "volume/census.h"
#include "fuzz.h"
#include "samples.h"
#include "server/connection.h"
#include "volume/report.h"

#include <stdio.h>

enum { LISTED = 2, CONNECTIONS = 4 /* Labels may lead to more than are listed. */ };

struct script {
    const char *data, *end;
    struct server *server;
    atomic_uint dialled, greeted;
    struct cursor {
        const char *at;
        unsigned number;
    } cursors[CONNECTIONS];
};

static int reply_from_script(struct connection *connection, const char *request, size_t size,
                             json_object **reply, struct error *err)
{
    (void)request;
    (void)size;
    struct script *script = connection->server->options.pool;
    struct cursor *cursor = connection->visitor;
    if (!cursor) {
        unsigned number = script->greeted++;
        connection->visitor = cursor = &script->cursors[number];
        *cursor = (struct cursor){script->data, number};
    }
    while (cursor->at < script->end) {
        const char *line = cursor->at, *end = memchr(line, '\n', (size_t)(script->end - line));
        cursor->at = end ? end + 1 : script->end;
        if ((uint8_t)*line % CONNECTIONS == cursor->number)
            return json_parse_object(line + 1, (size_t)(cursor->at - line - 1), reply, err);
    }
    return json_parse_object("{}", 2, reply, err);
}

static void disconnect(struct connection *connection)
{
    (void)connection;
}

static int dial(void *context, int *fd, struct error *err)
{
    struct script *script = context;
    if (script->dialled++ >= CONNECTIONS)
        return FAIL(err, ECONNREFUSED, "no more connections");
    return server_dial(script->server, fd, err);
}

/* Returns how many volumes are shown. */
static size_t check_reports(struct census *census)
{
    json_object *volumes = report_volumes(census), *pool = report_pool(census);
    size_t count = json_length(volumes);
    struct error err;
    assert(volumes && pool && json_number(pool, "volume_count") == count);
    for (size_t i = 0; i < count; i++) {
        json_object *volume = json_object_array_get_idx(volumes, i);
        json_object *members = json_field(volume, "members", json_type_array);
        assert(!volume_name_check(json_text(volume, "name"), &err));
        assert(!strpbrk(json_text(volume, "holder"), "\n\r\033"));
        for (size_t j = 0; j < json_length(members); j++)
            assert(
                !strpbrk(json_text(json_object_array_get_idx(members, j), "address"), "\n\r\033"));
    }
    json_object_put(volumes);
    json_object_put(pool);
    return count;
}

static size_t converse(const char *data, size_t size)
{
    static const struct pool_hooks HOOKS = {.request = reply_from_script, .disconnect = disconnect};
    struct script script = {.data = data, .end = data + size};
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    struct target target = {.dial = dial, .dial_context = &script, .timeout_ms = 60000};
    struct address_list servers = {.count = LISTED};
    struct census *census;
    struct volume *volume;
    struct error err;
    size_t shown = 0;
    options.hooks = &HOOKS;
    options.pool = &script;
    address_set(&servers.items[0], "host1", DEFAULT_PORT);
    address_set(&servers.items[1], "host2", DEFAULT_PORT);
    if (server_open(&options, &script.server, &err))
        abort();
    if (accepted(census_open(&target, &servers, NULL, &census, &err), &err)) {
        if (accepted(census_take(census, NULL, &err), &err))
            shown = check_reports(census);
        if (accepted(census_find(census, "db", &volume, &err), &err))
            accepted(census_refresh(census, volume, &err), &err);
        census_close(census);
    }
    if (server_close(script.server, &err))
        abort();
    return shown;
}

static void run(const uint8_t *data, size_t size)
{
    converse((const char *)data, size);
}

#define HELLO                                                                                      \
    "%u{\"version\":1,\"server\":\"" SAMPLE_ID("%u") "\",\"boot\":\"" SAMPLE_ID(                   \
        "%u") "\",\"lease_ms\":1000,\"used\":9,\"free\":9999999,\"promised\":9,\"members\":1}\n"
#define PAGE                                                                                       \
    "%u{\"volumes\":[{\"volume\":\"" SAMPLE_ID(                                                    \
        "9") "\",\"name\":\"db\",\"revision\":2,"                                                  \
             "\"right\":\"admin\",\"member\":{\"id\":\"" SAMPLE_ID(                                \
                 "%u") "\",\"size\":2097152,\"used\":9,"                                           \
                       "\"term\":2,\"silent_ms\":5,\"holder\":\"me\"},\"outline\":" SAMPLE_OUTLINE \
                       "}],"                                                                       \
                       "\"deleted\":[\"" SAMPLE_ID("8") "\"]}\n"

static void make_seeds(void)
{
    char seed[FUZZ_INPUT_SIZE];
    int size = 0;
    for (unsigned i = 0; i < 3; i++)
        size += snprintf(seed + size, sizeof seed - (size_t)size, HELLO PAGE, i, i + 1, i + 1, i,
                         i + 1);
    if (converse(seed, (size_t)size) != 1)
        abort();
    add_seed(seed, (size_t)size);
    for (unsigned i = 0; i < 2; i++) {
        size += snprintf(seed + size, sizeof seed - (size_t)size, PAGE, i, i + 1);
        add_seed(seed, (size_t)size);
    }
}

const struct fuzz_target FUZZ_CENSUS = {"census", make_seeds, run};
