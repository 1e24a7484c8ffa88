/* The contracts of the course's interface, on the local JBOD and over TCP in both framings. */
#include "classic/cache.h"
#include "classic/jbod.h"
#include "classic/jbod_extra.h"
#include "classic/mdadm.h"
#include "classic/net.h"
#include "raw_client.h"
#include "support.h"
#include "transport/tcp.h"
#include "util/thread.h"

#include <criterion/redirect.h>
#include <poll.h>
#include <unistd.h>

SUITE(classic);

static struct raw_client remote;
static struct dialect dialect;
static int (*operation)(uint32_t op, uint8_t *block) = jbod_operation;
static uint8_t bytes[1025];

static int send_raw(enum command command, unsigned disk, unsigned block)
{
    return operation(op_encode(&dialect, command, disk, block), bytes);
}

static void *accept_one(void *listener)
{
    int fd;
    struct address peer;
    CHECK(poll(&(struct pollfd){.fd = *(int *)listener, .events = POLLIN}, 1, -1) == 1);
    SUCCEEDS(tcp_accept(*(int *)listener, &fd, &peer, &err) ||
             server_adopt(remote.server, fd, &peer, &err));
    return NULL;
}

static void connect_over_tcp(void)
{
    struct address address;
    int listener;
    pthread_t acceptor;
    address_set(&address, JBOD_SERVER, 0);
    SUCCEEDS(tcp_listen(&address, true, &listener, &err));
    SUCCEEDS(thread_start(&acceptor, accept_one, &listener, &err));
    CHECK(jbod_connect(JBOD_SERVER, address.port));
    pthread_join(acceptor, NULL);
    close(listener);
    operation = jbod_client_operation;
}

static void use_jbod(const char *name, bool over_tcp)
{
    dialect = dialect_named(name);
    if (over_tcp) {
        raw_start(&remote, dialect, false);
        raw_disconnect(&remote);
        connect_over_tcp();
    } else {
        SUCCEEDS(jbod_set_dialect(name));
    }
}

static void check_mounting(void)
{
    CHECK(mdadm_read(0, 1, bytes) == -1 && jbod_error == JBOD_UNMOUNTED);
    CHECK(mdadm_write(0, 1, bytes) == -1 && jbod_error == JBOD_UNMOUNTED);
    CHECK(mdadm_unmount() == -1 && jbod_error == JBOD_ALREADY_UNMOUNTED);
    CHECK(mdadm_mount() == 1);
    CHECK(mdadm_mount() == -1 && jbod_error == JBOD_ALREADY_MOUNTED);
    CHECK(strstr(jbod_error_string((int)jbod_error), "already mounted"));
}

static void check_permission(void)
{
    CHECK(mdadm_write(0, 1, bytes) == (dialect.framing == FRAMING_INFO5 ? -1 : 1));
    CHECK(mdadm_write_permission() == 1);
    CHECK(mdadm_write_permission() == -1);
    CHECK(mdadm_revoke_write_permission() == 1);
    CHECK(mdadm_revoke_write_permission() == -1);
    CHECK(mdadm_write(0, 1, bytes) == -1 && mdadm_read(0, 1, bytes) == 1);
    CHECK(mdadm_write_permission() == 1);
}

static void check_limits(void)
{
    static const struct {
        uint32_t address, length;
        int result;
    } CASES[] = {{0, 0, 0},       {0, 1024, 1024},  {0, 1025, -1},    {65535, 1024, 1024},
                 {1048575, 1, 1}, {1048575, 2, -1}, {1048576, 1, -1}, {UINT32_MAX, 2, -1}};
    for (size_t i = 0; i < COUNT_OF(CASES); i++) {
        CHECK(mdadm_read(CASES[i].address, CASES[i].length, bytes) == CASES[i].result);
        CHECK(mdadm_write(CASES[i].address, CASES[i].length, bytes) == CASES[i].result);
    }
    CHECK(mdadm_read(0, 1, NULL) == -1 && mdadm_write(0, 1, NULL) == -1);
    CHECK(mdadm_read(0, 0, NULL) == 0 && mdadm_write(0, 0, NULL) == 0);
    CHECK(operation(op_encode(&dialect, COMMAND_READ_BLOCK, 0, 0), NULL) == -1);
    CHECK(send_raw(COMMAND_UNKNOWN, 0, 0) == -1 && jbod_error == JBOD_BAD_CMD);
}

/* Raw commands move the position and change blocks behind the mdadm layer and its cache. */
static void check_mixed_transfers(void)
{
    enum { START = JBOD_DISK_SIZE - 1024, SPAN = 3072 };
    uint8_t model[SPAN] = {0};
    CHECK(send_raw(COMMAND_UNMOUNT, 0, 0) == 0 && mdadm_read(0, 1, bytes) == -1);
    SUCCEEDS(send_raw(COMMAND_MOUNT, 0, 0));
    for (int step = 0; step < 120; step++) {
        bool is_raw = random_below(3) == 0, is_write = random_below(2);
        uint32_t length = is_raw ? JBOD_BLOCK_SIZE : 1 + random_below(1024);
        uint32_t at = is_raw ? length * random_below(SPAN / length) : random_below(SPAN - length);
        uint32_t address = START + at;
        random_fill(bytes, length);
        if (is_write)
            memcpy(model + at, bytes, length);
        if (is_raw)
            SUCCEEDS(send_raw(COMMAND_SEEK_TO_DISK, address / JBOD_DISK_SIZE, 0) ||
                     send_raw(COMMAND_SEEK_TO_BLOCK, 0, address % JBOD_DISK_SIZE / length) ||
                     send_raw(is_write ? COMMAND_WRITE_BLOCK : COMMAND_READ_BLOCK, 0, 0));
        else if (is_write)
            CHECK(mdadm_write(address, length, bytes) == (int)length);
        else
            CHECK(mdadm_read(address, length, bytes) == (int)length);
        SAME_BYTES(bytes, model + at, length);
    }
}

static void check_contracts(const char *name, bool over_tcp)
{
    use_jbod(name, over_tcp);
    check_mounting();
    check_permission();
    check_limits();
    check_mixed_transfers();
    for (int write_back = 0; write_back < 2; write_back++) {
        cache_set_write_back(write_back);
        CHECK(cache_create(8) == 1);
        check_mixed_transfers();
        check_mixed_transfers(); /* Remounts, with the cache full. */
        CHECK(cache_destroy() == 1);
    }
    CHECK(mdadm_unmount() == 1);
    jbod_disconnect();
}

Test(classic, local_len8)
{
    check_contracts("len8-14-28-20", false);
}

Test(classic, local_info5)
{
    check_contracts("info5-12-8-0", false);
}

Test(classic, remote_len8)
{
    check_contracts("len8-26-22-0", true);
}

Test(classic, remote_info5)
{
    check_contracts("info5-0-6-10", true);
}

Test(classic, a_server_keeps_its_state_between_connections)
{
    CHECK(jbod_client_operation(0, NULL) == -1 && jbod_error == JBOD_NO_CONNECTION);
    use_jbod("len8-14-28-20", true);
    cache_set_write_back(true);
    CHECK(cache_create(2) == 1 && mdadm_mount() == 1);
    CHECK(mdadm_write(9, 4, (const uint8_t *)"kept") == 4);
    jbod_disconnect();
    CHECK(mdadm_read(9, 4, bytes) == -1 && jbod_error == JBOD_UNMOUNTED); /* The local JBOD. */

    connect_over_tcp();
    CHECK(mdadm_read(9, 4, bytes) == 4 && mdadm_mount() == -1);
    SAME_BYTES(bytes, "kept", 4);
    server_drain(remote.server);
    CHECK(mdadm_read(5000, 4, bytes) == -1 && jbod_error == JBOD_NO_CONNECTION);
    jbod_disconnect();
}

Test(classic, the_cost_counts_each_command_sent, .init = cr_redirect_stderr)
{
    CHECK(mdadm_mount() == 1);
    CHECK(mdadm_write(65536 + 256, 512, bytes) == 512);    /* Two seeks and two writes. */
    CHECK(mdadm_read(65536 + 3 * 256, 256, bytes) == 256); /* Already in position. */
    jbod_print_cost();
    fflush(stderr);
    cr_assert_stderr_eq_str("Cost: 2050\n");
}

Test(classic, cache_calls_check_their_arguments)
{
    static const int PLACES[][2] = {{-1, 0}, {16, 0}, {0, -1}, {0, 256}};
    CHECK(!cache_enabled() && cache_destroy() == -1 && cache_resize(2) == -1);
    CHECK(cache_insert(0, 0, bytes) == -1 && cache_lookup(0, 0, bytes) == -1);
    CHECK(cache_create(1) == -1 && cache_create(4097) == -1 && cache_create(4096) == 1);
    CHECK(cache_enabled() && cache_create(2) == -1);
    CHECK(cache_resize(1) == -1 && cache_resize(4097) == -1);
    CHECK(cache_insert(0, 0, bytes) == 1 && cache_insert(15, 255, bytes) == 1);
    CHECK(cache_insert(0, 0, NULL) == -1 && cache_lookup(0, 0, NULL) == -1);
    for (size_t i = 0; i < COUNT_OF(PLACES); i++) {
        CHECK(cache_insert(PLACES[i][0], PLACES[i][1], bytes) == -1);
        CHECK(cache_lookup(PLACES[i][0], PLACES[i][1], bytes) == -1);
    }
    CHECK(cache_destroy() == 1 && !cache_enabled());
    CHECK(cache_destroy() == -1);
}

static const uint8_t *filled(int value)
{
    return memset(bytes, value, JBOD_BLOCK_SIZE);
}

static int cached_value(int block)
{
    uint8_t found[JBOD_BLOCK_SIZE];
    return cache_lookup(0, block, found) == 1 ? found[JBOD_BLOCK_SIZE - 1] : -1;
}

Test(classic, cache_calls_evict_refresh_and_count, .init = cr_redirect_stderr)
{
    CHECK(cache_create(2) == 1);
    CHECK(cache_insert(0, 1, filled(10)) == 1 && cache_insert(0, 2, filled(20)) == 1);
    cache_update(0, 1, filled(11));
    cache_update(0, 9, filled(90));
    CHECK(cache_insert(0, 3, filled(30)) == 1);
    CHECK(cached_value(2) == -1 && cached_value(9) == -1 && cached_value(1) == 11);

    CHECK(cache_resize(3) == 1 && cache_insert(0, 4, filled(40)) == 1);
    CHECK(cache_insert(0, 3, filled(31)) == 1 && cache_resize(2) == 1);
    CHECK(cached_value(1) == -1 && cached_value(3) == 31 && cached_value(4) == 40);
    CHECK(cached_value(3) == 31 && cache_destroy() == 1);
    cache_print_hit_rate();
    fflush(stderr);
    cr_assert_stderr_eq_str("Hit rate:  57.1%\n");
}
