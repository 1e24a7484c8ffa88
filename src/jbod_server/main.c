/* jbod_server: the command line, the start and signals. */
#include "cli/cli.h"
#include "jbod_server/listen.h"
#include "pool/pool.h"
#include "util/parse.h"

#include "transport/local_socket.h"
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

static const char USAGE[] =
    "Usage: jbod_server [OPTION]...\n"
    "Serve a pool of volumes, or one JBOD: by default 16 disks of 64 KiB, in RAM.\n"
    "\n"
    "  --pool DIR           keep volumes in DIR; jbodctl creates them\n"
    "  --capacity SIZE      the most room that the pool may use (no limit)\n"
    "  --witness            vote for the pool's volumes, and take no data\n"
    "  --access FILE        lines of IDENTITY RIGHT PATTERN, which SIGHUP reloads\n"
    "\n"
    "  --dir DIR            keep the disks as sparse files in DIR\n"
    "  --disks N            number of disks (16)\n"
    "  --disk-size SIZE     size of each disk, such as 64G (64K)\n"
    "  --disk PATH          serve a file, block device or NBD URI; repeat for more\n"
    "  --state FILE         with --disk, where to remember the disks and their checksums\n"
    "  --grow               extend the JBOD to more --disks, or by an appended --disk\n"
    "  --no-checksums       keep no checksums, and drop those that exist\n"
    "  --forget-checksums   accept the disks as they now are\n"
    "  --redescribe         write a lost jbod.json or FILE.layout again, and exit\n"
    "  --read-only          refuse every change\n"
    "\n"
    "  --listen ADDR        address to listen on (127.0.0.1)\n"
    "  --port N             port (3333); 0 picks a free one\n"
    "  --no-local-socket    have clients on this host use TCP, not a Unix socket\n"
    "  --psk FILE           require TLS with a key from FILE, which SIGHUP reloads\n"
    "  --insecure           allow listening beyond loopback without a key\n"
    "  --lease SECONDS      how long a silent client keeps its claim (10)\n"
    "  --handshake SECONDS  how long a client may take to introduce itself (10)\n"
    "\n"
    "  --dialect NAME       encoding of classic packets (len8-14-28-20)\n"
    "  --no-extension       behave as a vendor server: classic packets only\n"
    "  -v, --verbose        log every command, and a pool's connections\n"
    "  --help, --version\n";

static const struct option OPTIONS[] = {
    {"pool", required_argument, NULL, 'P'},
    {"capacity", required_argument, NULL, 'C'},
    {"witness", no_argument, NULL, 'w'},
    {"access", required_argument, NULL, 'a'},
    {"dir", required_argument, NULL, 'd'},
    {"disks", required_argument, NULL, 'n'},
    {"disk-size", required_argument, NULL, 's'},
    {"disk", required_argument, NULL, 'f'},
    {"state", required_argument, NULL, 'S'},
    {"read-only", no_argument, NULL, 'r'},
    {"listen", required_argument, NULL, 'l'},
    {"port", required_argument, NULL, 'p'},
    {"psk", required_argument, NULL, 'k'},
    {"insecure", no_argument, NULL, 'i'},
    {"no-local-socket", no_argument, NULL, 'U'},
    {"lease", required_argument, NULL, 'L'},
    {"handshake", required_argument, NULL, 'H'},
    {"dialect", required_argument, NULL, 'D'},
    {"no-extension", no_argument, NULL, 'c'},
    {"grow", no_argument, NULL, 'g'},
    {"no-checksums", no_argument, NULL, 'N'},
    {"forget-checksums", no_argument, NULL, 'F'},
    {"redescribe", no_argument, NULL, 'R'},
    {"verbose", no_argument, NULL, 'v'},
    COMMON_OPTIONS,
};

struct arguments {
    struct server_options server;
    struct pool_options pool;
    const char *paths[EXT_MAX_DISKS];
    const char *host, *psk_path;
    uint64_t port;
    bool insecure, no_local_socket;
};

/* Clients write an IPv6 address in brackets, and a port after a colon. */
static int take_host(char *text, struct arguments *arguments, struct error *err)
{
    char *colon = strchr(text, ':'), *bracket = *text == '[' ? strchr(text, ']') : NULL;
    if (!*text || (bracket ? bracket[1] != '\0' : colon && colon == strrchr(text, ':')))
        return FAIL(err, EINVAL,
                    "--listen takes only an address or a name, not '%.80s'; "
                    "the port goes in --port",
                    text);
    if (bracket)
        *bracket = '\0';
    arguments->host = bracket ? text + 1 : text;
    return 0;
}

static int apply_option(int option, struct arguments *arguments, struct error *err)
{
    struct server_options *server = &arguments->server;
    switch (option) {
    case 'P':
        arguments->pool.dir = optarg;
        return *optarg ? 0 : FAIL(err, EINVAL, "--pool needs a directory");
    case 'C':
        if (parse_size("--capacity", optarg, &arguments->pool.capacity, err))
            return err->code;
        return arguments->pool.capacity < MIN_POOL_CAPACITY
                   ? FAIL(err, EINVAL, "--capacity must be at least %s",
                          size_format(MIN_POOL_CAPACITY).text)
                   : 0;
    case 'a':
        arguments->pool.access_path = optarg;
        return 0;
    case 'd':
        server->store.dir = optarg;
        return 0;
    case 'n':
        return parse_number("--disks", optarg, 1, EXT_MAX_DISKS, &server->store.disks, err);
    case 's':
        return parse_size("--disk-size", optarg, &server->store.disk_size, err);
    case 'f':
        if (server->store.path_count == EXT_MAX_DISKS)
            return FAIL(err, EINVAL, "a JBOD has at most %d disks", EXT_MAX_DISKS);
        arguments->paths[server->store.path_count++] = optarg;
        return 0;
    case 'S':
        server->store.state_path = optarg;
        return 0;
    case 'l':
        return take_host(optarg, arguments, err);
    case 'p':
        return parse_number("--port", optarg, 0, UINT16_MAX, &arguments->port, err);
    case 'k':
        arguments->psk_path = optarg;
        return 0;
    case 'L':
        return parse_seconds("--lease", optarg, 1000, &server->lease_ms, err);
    case 'H':
        return parse_seconds("--handshake", optarg, 100, &server->handshake_ms, err);
    case 'D':
        return dialect_parse(optarg, &server->dialect, err);
    default:
        server->store.read_only |= option == 'r';
        server->store.grow |= option == 'g';
        server->store.no_checksums |= option == 'N';
        server->store.forget_checksums |= option == 'F';
        server->store.redescribe |= option == 'R';
        server->no_extension |= option == 'c';
        server->verbose |= option == 'v';
        arguments->pool.is_witness |= option == 'w';
        arguments->insecure |= option == 'i';
        arguments->no_local_socket |= option == 'U';
        return 0;
    }
}

static void check_pool_arguments(const struct arguments *arguments)
{
    const struct pool_options *pool = &arguments->pool;
    const struct store_options *store = &arguments->server.store;
    if (!pool->dir && (pool->capacity || pool->is_witness || pool->access_path))
        die(EXIT_USAGE, "--capacity, --witness and --access need --pool DIR");
    if (pool->access_path && !arguments->psk_path)
        die(EXIT_USAGE, "--access names the identities of keys, so it needs --psk");
    if (pool->dir &&
        (store->dir || store->disks || store->disk_size || store->path_count || store->state_path ||
         store->read_only || store->grow || store->no_checksums || store->forget_checksums ||
         store->redescribe || arguments->server.no_extension))
        die(EXIT_USAGE, "--pool does not go with the options for one JBOD; try --help");
}

static void parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    struct error err;
    for (int option; (option = next_option(argc, argv, "vh", OPTIONS, USAGE)) != -1;)
        die_on_error(apply_option(option, arguments, &err), EXIT_USAGE, &err);
    struct store_options *store = &arguments->server.store;
    store->paths = arguments->paths;
    if (optind < argc)
        die(EXIT_USAGE, "unexpected argument '%s'; try --help", argv[optind]);
    check_pool_arguments(arguments);
    if (store->path_count && (store->dir || store->disks || store->disk_size))
        die(EXIT_USAGE, "--disk does not go with --dir, --disks or --disk-size");
    if (store->state_path && !store->path_count)
        die(EXIT_USAGE, "--state needs --disk; a --dir has its own state file");
    if (store->read_only && (store->grow || store->forget_checksums))
        die(EXIT_USAGE, "--read-only does not go with --grow or --forget-checksums");
    if (store->grow && !store->dir && !store->path_count)
        die(EXIT_USAGE, "--grow needs --dir or --disk");
    if (store->redescribe &&
        ((!store->dir && !store->state_path) || store->read_only || store->grow))
        die(EXIT_USAGE, "--redescribe needs --dir or --state, and neither --read-only nor --grow");
    if (arguments->server.no_extension && arguments->psk_path)
        die(EXIT_USAGE, "--psk needs the extension; leave out --no-extension");
}

static void print_line(const char *line)
{
    fprintf(stderr, "%s\n", line);
}

static struct log_limiter limiter;

static void print_limited(const char *line)
{
    log_limited(&limiter, line);
}

static void quit(int number)
{
    (void)number;
    _exit(EXIT_SUCCESS);
}

/* A disk may never answer, and opening one is safe to cut short at any point. */
static void quit_on_signals(void)
{
    signal(SIGPIPE, SIG_IGN); /* From a closed log pipe. */
    signal(SIGXFSZ, SIG_IGN); /* The write fails instead, and the client gets ENOSPC. */
    signal(SIGTERM, quit);
    signal(SIGINT, quit);
    sigset_t hangup; /* It waits until there is a server to reload. */
    sigemptyset(&hangup);
    sigaddset(&hangup, SIGHUP);
    sigprocmask(SIG_BLOCK, &hangup, NULL);
}

static int watch_signals(void)
{
    sigset_t watched;
    sigemptyset(&watched);
    sigaddset(&watched, SIGTERM);
    sigaddset(&watched, SIGINT);
    sigaddset(&watched, SIGHUP);
    sigprocmask(SIG_BLOCK, &watched, NULL);
    int fd = signalfd(-1, &watched, SFD_CLOEXEC);
    if (fd < 0)
        die(EXIT_FAILURE, "cannot watch signals: %s", strerror(errno));
    return fd;
}

static void reload_keys(struct server *server, const struct psk *psk)
{
    struct error err;
    if (server_reload_keys(server, &err)) {
        log_line(print_line, "the old keys stay in force: %s", err.text);
        return;
    }
    psk_warn(psk, print_line);
    print_line("the keys are reloaded");
}

static void reload_access(struct pool *pool)
{
    struct error err;
    if (pool_reload_access(pool, &err))
        log_line(print_line, "the old access rules stay in force: %s", err.text);
    else
        print_line("the access rules are reloaded");
}

/* A busy volume has up to 33 connections, and its files take about a quarter as many descriptors.
 * The usual soft limit is for programs that use select(), which this one does not. */
static unsigned allow_connections(void)
{
    enum { MOST_CONNECTIONS = 16384, WANTED = 2 * MOST_CONNECTIONS };
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit))
        return SERVER_MAX_CONNECTIONS;
    struct rlimit raised = {min_u64(limit.rlim_max, WANTED), limit.rlim_max};
    if (raised.rlim_cur > limit.rlim_cur && !setrlimit(RLIMIT_NOFILE, &raised))
        limit = raised;
    return (unsigned)min_u64(limit.rlim_cur / 3 * 2, MOST_CONNECTIONS);
}

/* Gives NULL as the pool of a server that has one JBOD. */
static struct server *open_server(struct arguments *arguments, struct pool **pool)
{
    struct server *server;
    struct error err;
    *pool = NULL;
    if (!arguments->pool.dir) {
        die_on_error(server_open(&arguments->server, &server, &err), EXIT_FAILURE, &err);
        server_announce(server, print_line);
        return server;
    }
    arguments->server.max_connections = allow_connections();
    if (!arguments->server.verbose) /* A standby alone connects several times a second. */
        arguments->server.transcript = NULL;
    die_on_error(pool_open(&arguments->pool, &arguments->server, pool, &err), EXIT_FAILURE, &err);
    pool_announce(*pool, print_line);
    return pool_server(*pool);
}

static int redescribe(struct store_options *options)
{
    struct store *store;
    struct error err;
    options->log = print_line;
    die_on_error(store_open(options, &store, &err), EXIT_FAILURE, &err);
    if (store->description_was_lost)
        log_line(print_line,
                 "described %zu disks, %s in all, %s checksums and %s a mirror's label; "
                 "start the server as usual, and restart its export",
                 store->disk_count, size_format(store->body.data->size).text,
                 store->description.checksums ? "with" : "without",
                 store->description.header_size ? "with" : "without");
    else
        print_line("the description is sound; start the server without --redescribe");
    store_close(store);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    reserve_standard_streams();
    struct arguments arguments = {
        .server = DEFAULT_SERVER_OPTIONS, .host = DEFAULT_HOST, .port = DEFAULT_PORT};
    parse_arguments(argc, argv, &arguments);
    quit_on_signals();
    if (arguments.server.store.redescribe)
        return redescribe(&arguments.server.store);
    struct entrances entrances = {.local = -1, .log = print_limited};
    struct error err;
    struct psk *psk = NULL;
    if (arguments.psk_path)
        die_on_error(psk_load(arguments.psk_path, &psk, &err), EXIT_FAILURE, &err);
    psk_warn(psk, print_line);
    arguments.server.psk = psk;
    arguments.server.log = arguments.server.store.log = print_limited;
    arguments.server.transcript = print_line;
    log_limiter_init(&limiter, print_line);
    die_on_error(log_limiter_start(&limiter, &err), EXIT_FAILURE, &err);

    /* The port comes before the store, so that a refusal leaves no new directory behind. */
    struct address address;
    address_set(&address, arguments.host, (uint16_t)arguments.port);
    die_on_error(
        tcp_listen_all(&address, !psk && !arguments.insecure, print_line, &entrances.tcp, &err),
        EXIT_FAILURE, &err);
    if (!arguments.no_local_socket && !arguments.server.no_extension &&
        local_socket_listen(&arguments.server.local_socket, &entrances.local, &err))
        log_line(print_line, "%s; clients on this host will use TCP", err.text);
    struct pool *pool;
    struct server *server = open_server(&arguments, &pool);
    int signals = watch_signals();
    log_line(print_line, "JBOD server listening on port %u...", address.port);

    while (accept_until_signal(server, &entrances, signals) == SIGHUP) {
        if (psk)
            reload_keys(server, psk);
        if (arguments.pool.access_path)
            reload_access(pool);
    }
    print_line("shutting down JBOD server...");
    entrances_close(&entrances);
    int rc = pool ? pool_close(pool, &err) : server_close(server, &err);
    log_limiter_stop(&limiter);
    psk_free(psk);
    die_on_error(rc, EXIT_FAILURE, &err);
    return EXIT_SUCCESS;
}
