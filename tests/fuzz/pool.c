/* OPEN, POOL, LAYER and what may follow them, on a few connections to a real pool server. The input
 * is a series of segments, each a connection number (1 byte), a length (2) and one request: JSON,
 * or a command (1), flags (2), offset (8), length (8) and payload. Afterwards the directory must
 * open again, and list its volumes. */
#include "pool/pool.h"
#include "fuzz.h"
#include "samples.h"
#include "volume/census.h"
#include "wire/offer.h"
#include "wire/packet.h"

#include "integrity/sum.h"
#include "wire/layer.h"
#include <ftw.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

enum { CONNECTIONS = 3, SEGMENT_HEADER = 3, REQUEST_HEADER = 19, OPEN_FOLDERS = 8 };

static bool receive(int fd, void *bytes, size_t size)
{
    return !size || recv(fd, bytes, size, MSG_WAITALL) == (ssize_t)size;
}

static int connect_to(struct pool *pool)
{
    uint8_t offer[CLASSIC_BLOCK_SIZE], packet[2 * CLASSIC_BLOCK_SIZE];
    struct error err;
    int fd;
    offer_encode(&(struct offer){EXTENSION_VERSION, EXTENSION_VERSION, true, false, 0, 0}, offer);
    size_t size = packet_encode(DEFAULT_DIALECT.framing, OFFER_OP, false, offer, packet);
    if (server_dial(pool_server(pool), &fd, &err) || send(fd, packet, size, MSG_NOSIGNAL) < 0 ||
        !receive(fd, packet, size))
        abort();
    return fd;
}

/* Returns whether the server has carried it out. */
static bool ask(int fd, const uint8_t *at, size_t size)
{
    static uint8_t bytes[EXT_MAX_TRANSFER];
    struct ext_request request = {.command = EXT_POOL};
    struct ext_reply reply;
    struct error err;
    if (size >= REQUEST_HEADER && *at != '{') {
        request.command = (unsigned)get_number(&at, 1);
        request.flags = (unsigned)get_number(&at, 2);
        request.offset = get_number(&at, 8);
        request.length = get_number(&at, 8);
        size -= REQUEST_HEADER;
    }
    if (ext_request_has_payload(&request))
        request.length = size;
    else
        size = 0;
    ext_request_encode(&request, bytes);
    memcpy(bytes + EXT_REQUEST_SIZE, at, size);
    send(fd, bytes, EXT_REQUEST_SIZE + size, MSG_NOSIGNAL);
    if (!receive(fd, bytes, EXT_REPLY_SIZE))
        return false;
    if (ext_reply_decode(bytes, &reply, &err) || !receive(fd, bytes, reply.length))
        abort();
    return !reply.error;
}

static struct pool *open_pool(const char *dir)
{
    struct server_options server = DEFAULT_SERVER_OPTIONS;
    struct pool *pool;
    struct error err;
    server.log = server.transcript = check_line;
    if (pool_open(&(struct pool_options){.dir = dir, .capacity = 16 * MIB}, &server, &pool, &err))
        abort();
    return pool;
}

static void check_it_lists(struct pool *pool)
{
    struct target target = {
        .dial = server_dial, .dial_context = pool_server(pool), .timeout_ms = 60000};
    struct address_list servers = {.count = 1};
    struct census *census;
    struct error err;
    address_set(servers.items, "server", DEFAULT_PORT);
    if (census_open(&target, &servers, NULL, &census, &err) || census_take(census, NULL, &err))
        abort();
    assert(census->peers[0].link);
    census_close(census);
}

static int remove_one(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status;
    (void)kind;
    (void)place;
    return remove(path);
}

/* Returns whether every request succeeded. */
static bool converse(const uint8_t *at, const uint8_t *end)
{
    char dir[] = "/dev/shm/jbod-fuzz-XXXXXX"; /* Syncs cost nothing there. */
    int fds[CONNECTIONS] = {0};
    struct error err;
    bool ok = true;
    if (!mkdtemp(dir))
        abort();
    struct pool *pool = open_pool(dir);
    while (end - at > SEGMENT_HEADER) {
        int *fd = &fds[get_number(&at, 1) % CONNECTIONS];
        size_t size = get_number(&at, 2);
        size = min_u64(size, (uint64_t)(end - at));
        *fd = *fd ? *fd : connect_to(pool);
        ok &= ask(*fd, at, size);
        at += size;
    }
    for (size_t i = 0; i < CONNECTIONS; i++)
        if (fds[i])
            close(fds[i]);
    accepted(pool_close(pool, &err), &err);
    check_it_lists(pool = open_pool(dir));
    if (pool_close(pool, &err) || nftw(dir, remove_one, OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS))
        abort();
    return ok;
}

static void run(const uint8_t *data, size_t size)
{
    converse(data, data + size);
}

static void put_json(uint8_t **at, unsigned connection, const char *text)
{
    put_number(at, 1, connection);
    put_number(at, 2, strlen(text));
    put_bytes(at, strlen(text), text);
}

static void put_request(uint8_t **at, unsigned connection, struct ext_request request)
{
    size_t payload = ext_request_has_payload(&request) ? request.length : 0;
    put_number(at, 1, connection);
    put_number(at, 2, REQUEST_HEADER + payload);
    put_number(at, 1, request.command);
    put_number(at, 2, request.flags);
    put_number(at, 8, request.offset);
    put_number(at, 8, request.length);
    *at = (uint8_t *)memset(*at, 'x', payload) + payload;
}

#define ON_VOLUME(op, more) "{\"op\":\"" op "\",\"volume\":\"" SAMPLE_ID("1") "\"" more "}"

static void put_layer(uint8_t **at, unsigned connection, struct layer_request request,
                      const uint8_t *body, size_t size)
{
    put_request(at, connection,
                (struct ext_request){.command = EXT_LAYER, .length = LAYER_START_SIZE + size});
    id_parse(SAMPLE_ID("1"), &request.volume);
    layer_request_encode(&request, *at - size - LAYER_START_SIZE);
    if (size)
        memcpy(*at - size, body, size);
}

/* Takes one snapshot, receives another, rolls back to that, and reads it. */
static void put_snapshots(uint8_t **at)
{
    static struct manifest manifest = {
        .base = {{2}},
        .count = 2,
        .entries = {{.id = {{1}}, .name = "a", .size = MIB}, {{{2}}, {{1}}, "b", .size = MIB}}};
    static uint8_t body[MANIFEST_MAX_SIZE];
    const struct id taken = manifest.entries[0].id, received = manifest.entries[1].id;
    put_layer(at, 1, (struct layer_request){.op = LAYER_PROPOSE}, body,
              manifest_encode(&manifest, body));
    put_layer(at, 1, (struct layer_request){LAYER_CUT, .layer = taken}, NULL, 0);
    put_layer(at, 1, (struct layer_request){LAYER_BEGIN, .layer = received, .other = taken}, NULL,
              0);
    uint8_t *end = body;
    runs_encode((struct run[]){{0, SUM_BLOCK, true}, {SUM_BLOCK, SUM_BLOCK, false}}, 2, &end);
    size_t runs_size = (size_t)(end - body);
    put_number(&end, 8, sum_of(memset(end + EXT_SUM_SIZE, 'x', SUM_BLOCK), SUM_BLOCK));
    put_number(&end, 1, SUM_RECORDED);
    put_layer(at, 1, (struct layer_request){LAYER_PUT, .layer = received}, body,
              (size_t)(end - body) + SUM_BLOCK);
    put_layer(at, 1, (struct layer_request){LAYER_COMMIT, .layer = received}, NULL, 0);
    put_layer(at, 1, (struct layer_request){LAYER_REBASE, .layer = received}, NULL, 0);
    put_layer(at, 1, (struct layer_request){LAYER_SETTLE, .layer = manifest_digest(&manifest)},
              NULL, 0);
    put_layer(at, 0, (struct layer_request){LAYER_FETCH, LAYER_WITH_DATA, .layer = received}, body,
              runs_size);
    put_layer(at, 0,
              (struct layer_request){LAYER_CHANGES, .layer = received, .other = taken, .end = MIB},
              NULL, 0);
    put_layer(at, 0, (struct layer_request){.op = LAYER_USAGE}, taken.bytes, ID_SIZE);
    put_layer(at, 0, (struct layer_request){.op = LAYER_STATE}, NULL, 0);
    put_request(at, 1,
                (struct ext_request){.command = EXT_WRITE, .offset = MIB + SUM_BLOCK, .length = 8});
}

static void put_holder_and_call(uint8_t **at, bool with_snapshots)
{
    static const struct ext_request REQUESTS[] = {
        {.command = EXT_CLAIM, .length = EXT_CLAIM_SIZE},
        {.command = EXT_WRITE, .offset = MIB, .length = 8},
        {.command = EXT_ZERO, .offset = MIB, .length = MIB},
        {.command = EXT_READ, .offset = MIB, .length = 8},
        {.command = EXT_SPACE, .flags = EXT_FLAG_IN_DEMAND},
    };
    struct id volume;
    id_parse(SAMPLE_ID("1"), &volume);
    put_request(at, 1, ext_open_request(&volume));
    for (size_t i = 0; i < COUNT_OF(REQUESTS); i++)
        put_request(at, 1, REQUESTS[i]);
    if (with_snapshots) {
        put_snapshots(at);
        return;
    }
    put_json(at, 0, ON_VOLUME("call", ",\"request\":{\"command\":\"status\"}"));
    put_json(at, 2, ON_VOLUME("fetch", ",\"session\":2")); /* The readers have the first. */
    put_json(at, 2, "{\"op\":\"tell\",\"message\":{\"result\":{}}}");
    put_json(at, 0, "{\"op\":\"await\"}");
    put_json(at, 0, ON_VOLUME("expel", ""));
}

static void make_seeds(void)
{
    static const char *const ENDINGS[] = {
        "{\"op\":\"list\",\"name\":\"db\",\"after\":\"" SAMPLE_ID("0") "\"}",
        "{\"op\":\"list\",\"volumes\":[\"" SAMPLE_ID("1") "\"]}",
        "{\"op\":\"unlock\"}",
        ON_VOLUME("make", ",\"size\":17592186044416"),
        ON_VOLUME("seize", ""),
        ON_VOLUME("drop", ""),
        ON_VOLUME("delete", ",\"name\":\"db\""),
    };
    for (size_t i = 0; i < COUNT_OF(ENDINGS); i++) {
        uint8_t seed[FUZZ_INPUT_SIZE], *at = seed;
        put_json(&at, 0, "{\"op\":\"lock\",\"name\":\"db\",\"who\":\"me\"}");
        put_json(
            &at, 0,
            ON_VOLUME("record", ",\"name\":\"db\",\"revision\":2,\"outline\":" SAMPLE_OUTLINE));
        put_json(&at, 0, ON_VOLUME("make", ",\"size\":2097152"));
        put_holder_and_call(&at, i % 3 == 0);
        put_json(&at, 0, ENDINGS[i]);
        /* A seed that stopped early would leave the later requests unexplored. */
        if (!converse(seed, at))
            abort();
        add_seed(seed, (size_t)(at - seed));
    }
}

const struct fuzz_target FUZZ_POOL = {"pool", make_seeds, run};
