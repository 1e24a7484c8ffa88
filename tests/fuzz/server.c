/* What a client sends, through the real sessions. The first byte sets the server's options. */
#include "server/server.h"
#include "fuzz.h"
#include "link/extension.h"
#include "link/open.h"
#include "wire/offer.h"
#include "wire/packet.h"

#include <sys/socket.h>
#include <unistd.h>

enum { INFO5 = 1, NO_EXTENSION = 2, READ_ONLY = 4, SMALL = 8, VERBOSE = 16, CHECK_AFTERWARDS = 32 };

static struct server_options options_for(uint8_t flags)
{
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    if (flags & INFO5)
        options.dialect = (struct dialect){FRAMING_INFO5, 0, 6, 10};
    options.no_extension = flags & NO_EXTENSION;
    if (flags & SMALL && !options.no_extension)
        options.store = (struct store_options){.disks = 3, .disk_size = 1001};
    options.store.read_only = flags & READ_ONLY;
    options.verbose = flags & VERBOSE;
    options.log = options.transcript = check_line;
    return options;
}

static void converse(struct server *server, const uint8_t *data, size_t size)
{
    static uint8_t replies[65536];
    struct error err;
    int fd;
    if (server_dial(server, &fd, &err))
        abort();
    send(fd, data, size, MSG_NOSIGNAL); /* It all fits in the socket's buffer. */
    shutdown(fd, SHUT_WR);
    for (ssize_t got = 1; got > 0;)
        got = TEMP_FAILURE_RETRY(read(fd, replies, sizeof replies));
    close(fd);
}

static void check_next_client_is_served(struct server *server)
{
    struct target target = {.dial = server_dial, .dial_context = server, .timeout_ms = 60000};
    struct link *link;
    struct error err;
    if (link_open(&target, true, NULL, &link, &err) ||
        (link->extension && extension_link_claim(link, &(struct id){{2}}, 0, &err)))
        abort();
    block_close(&link->block);
}

static void run(const uint8_t *data, size_t size)
{
    if (size == 0)
        return;
    struct server_options options = options_for(*data);
    struct server *server;
    struct error err;
    restart_tokens(100);
    if (server_open(&options, &server, &err))
        abort();
    converse(server, data + 1, size - 1);
    if (*data & CHECK_AFTERWARDS)
        check_next_client_is_served(server);
    if (server_close(server, &err))
        abort();
}

static uint8_t *put_commands(uint8_t *at, const struct dialect *dialect)
{
    static const uint8_t BLOCK[CLASSIC_BLOCK_SIZE] = {1};
    for (unsigned i = 0; i <= COMMAND_UNKNOWN + 1; i++) {
        enum command command = i > COMMAND_UNKNOWN ? COMMAND_UNMOUNT : (enum command)i;
        if (i != COMMAND_UNMOUNT && i != COMMAND_REVOKE_WRITE_PERMISSION)
            at += packet_encode(dialect->framing, op_encode(dialect, command, 15, 254), false,
                                command == COMMAND_WRITE_BLOCK ? BLOCK : NULL, at);
    }
    return at;
}

static uint8_t *put_requests(uint8_t *at)
{
    static const struct ext_request REQUESTS[] = {
        {.command = EXT_INFO},
        {.command = EXT_JOIN, .offset = 7},
        {.command = EXT_CLAIM, .length = EXT_CLAIM_SIZE},
        {.command = EXT_PING},
        {.command = EXT_WRITE, .flags = EXT_FLAG_FUA, .offset = 999, .length = 8},
        {.command = EXT_READ, .offset = 900, .length = 2000},
        {.command = EXT_ZERO, .offset = 1, .length = 1500},
        {.command = EXT_TRIM, .length = 3003},
        {.command = EXT_EXTENT, .length = 3003},
        {.command = EXT_CHECKSUM, .flags = EXT_FLAG_BY_SIGNATURE, .length = 512},
        {.command = EXT_EXTENT, .flags = EXT_FLAG_BY_ALLOCATION, .length = 3003},
        {.command = EXT_SPACE},
        {.command = EXT_WRITE_NOTE, .length = EXT_NOTE_SIZE},
        {.command = EXT_READ_NOTE},
        {.command = EXT_FLUSH},
        {.command = EXT_MARK, .offset = 5},
        {.command = EXT_SUMS, .flags = EXT_FLAG_VERIFY | EXT_FLAG_ADOPT, .length = 3003},
        {.command = EXT_SUMS, .length = 2 * (uint64_t)SUM_BLOCK},
        {.command = EXT_SPOIL, .length = SUM_BLOCK},
        {.command = EXT_DOUBT, .length = SUM_BLOCK},
        {.command = EXT_PREPEND, .length = SUM_BLOCK},
        {.command = EXT_STRIP},
        {.command = EXT_CLAIM, .flags = EXT_FLAG_RETURNING, .length = EXT_CLAIM_SIZE},
        {.command = EXT_SUMS, .length = SUM_BLOCK + 3003},
        {.command = EXT_DOUBT, .length = SUM_BLOCK + 3003},
        {.command = EXT_WRITE, .offset = SUM_BLOCK - 4, .length = 8},
    };
    for (size_t i = 0; i < COUNT_OF(REQUESTS); i++) {
        size_t payload = ext_request_has_payload(&REQUESTS[i]) ? REQUESTS[i].length : 0;
        ext_request_encode(&REQUESTS[i], at);
        at = (uint8_t *)memset(at + EXT_REQUEST_SIZE, 'x', payload) + payload;
    }
    return at;
}

static void make_seeds(void)
{
    static const uint8_t FLAGS[] = {0,         INFO5 | VERBOSE, NO_EXTENSION, INFO5 | SMALL,
                                    READ_ONLY, CHECK_AFTERWARDS};
    for (size_t i = 0; i < COUNT_OF(FLAGS); i++) {
        struct dialect dialect = options_for(FLAGS[i]).dialect;
        uint8_t seed[FUZZ_INPUT_SIZE] = {FLAGS[i]}, offer[CLASSIC_BLOCK_SIZE];
        add_seed(seed, (size_t)(put_commands(seed + 1, &dialect) - seed));

        offer_encode(&(struct offer){EXTENSION_VERSION, EXTENSION_VERSION, true, false, 0, 0},
                     offer);
        size_t size = 1 + packet_encode(dialect.framing, OFFER_OP, false, offer, seed + 1);
        add_seed(seed, (size_t)(put_requests(seed + size) - seed));
    }
}

const struct fuzz_target FUZZ_SERVER = {"server", make_seeds, run};
