/* What a server sends, through the real links. The input is a series of segments, each a
 * connection number (1 byte), a length (2) and the bytes that one recv returns. Seeds are recorded
 * from the real server. */
#include "fuzz.h"
#include "link/classic.h"
#include "link/extension.h"
#include "link/open.h"
#include "server/server.h"

#include <sys/socket.h>
#include <unistd.h>

enum { SEGMENT_HEADER = 3, CONNECTIONS = 2 /* The first, and one lane. */ };

struct script {
    const uint8_t *data, *end;
    unsigned dialled;
    int peers[CONNECTIONS];
};

static _Thread_local struct {
    uint8_t *at; /* NULL unless recording. */
    int first_fd;
} recording;

ssize_t real_recv(int fd, void *bytes, size_t size, int flags) __asm__("__real_recv");
ssize_t recording_recv(int fd, void *bytes, size_t size, int flags) __asm__("__wrap_recv");

ssize_t recording_recv(int fd, void *bytes, size_t size, int flags)
{
    ssize_t got = real_recv(fd, bytes, size, flags);
    if (recording.at && got > 0) {
        if (recording.first_fd < 0)
            recording.first_fd = fd;
        put_number(&recording.at, 1, fd != recording.first_fd);
        put_number(&recording.at, 2, (uint64_t)got);
        put_bytes(&recording.at, (size_t)got, bytes);
    }
    return got;
}

/* A packet socket keeps the segments apart, so all can be queued at once and nothing waits. */
static int dial_script(void *context, int *fd, struct error *err)
{
    struct script *script = context;
    int pair[2];
    if (script->dialled == CONNECTIONS || socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair))
        return FAIL(err, ECONNREFUSED, "no more connections");
    for (const uint8_t *at = script->data; script->end - at > SEGMENT_HEADER;) {
        uint64_t connection = get_number(&at, 1) % CONNECTIONS, size = get_number(&at, 2);
        size = min_u64(size, (uint64_t)(script->end - at));
        if (connection == script->dialled)
            send(pair[1], at, size, MSG_DONTWAIT);
        at += size;
    }
    shutdown(pair[1], SHUT_WR);
    script->peers[script->dialled++] = pair[1];
    *fd = pair[0];
    return 0;
}

static bool request_succeeds(struct link *link, enum block_op op, uint64_t length)
{
    /* Exactly the size that the request allows, so that the sanitizer sees any overrun. */
    void *data = calloc(1, op == BLOCK_EXTENT     ? sizeof(struct block_extent)
                           : op == BLOCK_CHECKSUM ? sizeof(struct id)
                           : op == BLOCK_SUMS     ? length / SUM_BLOCK * sizeof(struct block_sum)
                           : op == BLOCK_DOUBT    ? sizeof(struct block_range)
                                                  : max_u64(length, 1));
    assert(data);
    struct block_request request = {.op = op,
                                    .length = length,
                                    .data = data,
                                    .inspection = {.extent = data,
                                                   .checksum = data,
                                                   .sums = data,
                                                   .doubt = data,
                                                   .by_allocation = op == BLOCK_EXTENT,
                                                   .by_signature = op == BLOCK_CHECKSUM}};
    struct error err;
    bool succeeded = accepted(block_submit(&link->block, &request, &err), &err);
    if (succeeded && op == BLOCK_EXTENT) {
        const struct block_extent *extent = data;
        assert(extent->length >= 1 && extent->length <= length);
    }
    for (size_t i = 0; succeeded && op == BLOCK_SUMS && i < length / SUM_BLOCK; i++)
        assert(((struct block_sum *)data)[i].state <= SUM_UNREADABLE);
    const struct block_range *doubt = data;
    if (succeeded && op == BLOCK_DOUBT && doubt->length)
        assert(range_fits(doubt->offset, doubt->length, length));
    free(data);
    return succeeded;
}

static bool revised_commands_succeed(struct link *link)
{
    static const uint8_t HEADER[SUM_BLOCK];
    struct error err;
    bool ok = true;
    if (link->info.flags & EXT_GIVES_SUMS) {
        ok &= request_succeeds(link, BLOCK_SUMS, 3 * (uint64_t)SUM_BLOCK);
        ok &= request_succeeds(link, BLOCK_DOUBT, 3 * (uint64_t)SUM_BLOCK);
        request_succeeds(link, BLOCK_SPOIL, SUM_BLOCK); /* The seeds' server, in RAM, refuses. */
    }
    if (link->info.flags & EXT_UPKEEP) {
        uint8_t note[EXT_NOTE_SIZE] = {1};
        ok &= accepted(extension_link_write_note(link, note, &err), &err);
        ok &= accepted(extension_link_read_note(link, note, &err), &err);
        struct jbod_space space = link_space(link);
        assert(space.used_bytes <= (space.knows_used ? INT64_MAX : 0));
        assert(space.free_bytes <= (space.knows_free ? INT64_MAX : 0));
    }
    if (link->info.flags & EXT_REVISED) {
        ok &= accepted(extension_link_mark(link, 1, &err), &err);
        ok &= accepted(extension_link_prepend(link, HEADER, sizeof HEADER, &err), &err);
    }
    return ok;
}

/* Returns whether every step succeeded. */
static bool converse(int (*dial)(void *, int *, struct error *), void *context)
{
    struct target target = {
        .address.text = "server", .dial = dial, .dial_context = context, .timeout_ms = 60000};
    struct link *link;
    struct error err;
    restart_tokens(100);
    if (!accepted(link_open(&target, true, NULL, &link, &err), &err))
        return false;
    assert(dialect_is_valid(&link->info.dialect) && link->block.size <= INT64_MAX);

    bool ok = accepted(link->extension ? extension_link_claim(link, &(struct id){{1}}, 0, &err)
                                       : classic_link_command(link, COMMAND_MOUNT, &err),
                       &err);
    for (enum block_op op = BLOCK_READ; op <= BLOCK_CHECKSUM; op++) {
        bool was_broken = link->broken;
        uint64_t length = op == BLOCK_FLUSH ? 0 : op == BLOCK_READ ? 300 : CLASSIC_BLOCK_SIZE;
        bool succeeded = request_succeeds(link, op, length);
        assert(!(was_broken && succeeded) || op == BLOCK_EXTENT); /* Classic ones send nothing. */
        ok &= succeeded;
    }
    ok &= !link->extension || revised_commands_succeed(link);
    block_close(&link->block);
    return ok;
}

static void run(const uint8_t *data, size_t size)
{
    struct script script = {.data = data, .end = data + size};
    converse(dial_script, &script);
    while (script.dialled)
        close(script.peers[--script.dialled]);
}

static void make_seeds(void)
{
    for (unsigned kind = 0; kind < 4; kind++) {
        struct server_options options = DEFAULT_SERVER_OPTIONS;
        options.dialect.framing = kind & 1 ? FRAMING_INFO5 : FRAMING_LEN8;
        options.no_extension = kind & 2;
        struct server *server;
        struct error err;
        uint8_t seed[FUZZ_INPUT_SIZE];
        recording.at = seed;
        recording.first_fd = -1;
        restart_tokens(100); /* Or the readers' session would equal the first writer's. */
        if (server_open(&options, &server, &err) || !converse(server_dial, server) ||
            server_close(server, &err))
            abort();
        struct script script = {.data = seed, .end = recording.at};
        recording.at = NULL;
        /* A seed that stopped early would leave the later replies unexplored. */
        if (!converse(dial_script, &script))
            abort();
        add_seed(seed, (size_t)(script.end - seed));
    }
}

const struct fuzz_target FUZZ_CLIENT = {"client", make_seeds, run};
