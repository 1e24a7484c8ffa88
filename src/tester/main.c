/* tester: runs a workload trace through the classic interface. */
#include "classic/jbod_extra.h"
#include "classic/mdadm.h"
#include "classic/net.h"
#include "cli/cli.h"
#include "tester/trace.h"
#include "transport/address.h"
#include "util/file.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char USAGE[] =
    "Usage: jbod-tester -w FILE [OPTION]...\n"
    "Run a workload trace on a JBOD, then print its cost and cache hit rate.\n"
    "\n"
    "  -w FILE               the trace\n"
    "  -s N                  use a cache of N blocks, from 2 to 4096\n"
    "  --write-back          keep writes in the cache until they must go\n"
    "  --policy lru|mru      which block the cache evicts (lru)\n"
    "  --server HOST[:PORT]  the JBOD server (127.0.0.1:3333)\n"
    "  --local               use a JBOD in this process instead\n"
    "  --dialect NAME        the dialect to expect, or the local JBOD's (auto)\n"
    "  --psk FILE            require TLS, with a key from FILE\n"
    "  --help, --version\n";

static const struct option OPTIONS[] = {
    {"server", required_argument, NULL, 'S'},
    {"local", no_argument, NULL, 'l'},
    {"dialect", required_argument, NULL, 'd'},
    {"write-back", no_argument, NULL, 'b'},
    {"policy", required_argument, NULL, 'p'},
    {"psk", required_argument, NULL, 'k'},
    COMMON_OPTIONS,
};

struct arguments {
    const char *path, *server;
    uint64_t entries;
    bool local, write_back, has_key;
};

static void apply_option(int option, struct arguments *arguments)
{
    struct error err;
    if (option == 'w')
        arguments->path = optarg;
    if (option == 'S')
        arguments->server = optarg;
    if (option == 's' && strcmp(optarg, "0") != 0)
        die_on_error(parse_number("-s", optarg, 2, 4096, &arguments->entries, &err), EXIT_USAGE,
                     &err);
    if ((option == 'd' && jbod_set_dialect(optarg)) || (option == 'k' && jbod_set_psk(optarg)))
        die(EXIT_USAGE, "%s", jbod_error_message());
    if (option == 'p' && strcmp(optarg, "lru") != 0 && strcmp(optarg, "mru") != 0)
        die(EXIT_USAGE, "--policy must be lru or mru, not '%s'", optarg);
    if (option == 'p')
        cache_set_evict_newest(strcmp(optarg, "mru") == 0);
    arguments->local |= option == 'l';
    arguments->write_back |= option == 'b';
    arguments->has_key |= option == 'k';
}

static void parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    for (int option; (option = next_option(argc, argv, "w:s:h", OPTIONS, USAGE)) != -1;)
        apply_option(option, arguments);
    if (optind < argc)
        die(EXIT_USAGE, "unexpected argument '%s'; try --help", argv[optind]);
    if (!arguments->path)
        die(EXIT_USAGE, "name a trace with -w FILE; try --help");
    if (arguments->local && (arguments->server || arguments->has_key))
        die(EXIT_USAGE, "--local does not go with --server or --psk");
    if (arguments->write_back && !arguments->entries)
        die(EXIT_USAGE, "--write-back needs a cache; give -s N");
}

static void load_trace(const char *path, struct trace *trace)
{
    struct error err;
    char *text;
    size_t size;
    die_on_error(file_load(path, TRACE_MAX_SIZE, &text, &size, &err), EXIT_FAILURE, &err);
    int rc = trace_parse(path, (uint8_t *)text, size, trace, &err);
    free(text);
    die_on_error(rc, EXIT_FAILURE, &err);
    if (!trace->count) /* Not a failure, since scripts may rely on the status. */
        fprintf(stderr, "%s: %s: the trace is empty\n", program_invocation_short_name, path);
}

static void set_up(const struct arguments *arguments, const struct trace *trace)
{
    struct error err;
    struct address address;
    die_on_error(address_parse(arguments->server ? arguments->server : JBOD_SERVER, &address, &err),
                 EXIT_USAGE, &err);
    if (!arguments->local && !jbod_connect(address.host, address.port))
        die(EXIT_FAILURE, "%s%s", jbod_error_message(),
            arguments->server ? "" : "; --local needs no server");
    cache_set_write_back(arguments->write_back);
    if ((arguments->entries && cache_create((int)arguments->entries) < 0) ||
        (trace->has_permission_lines ? mdadm_revoke_write_permission() : mdadm_write_permission()) <
            0)
        die(EXIT_FAILURE, "%s", jbod_error_message());
}

static int sign_all(void)
{
    for (int disk = 0; disk < JBOD_NUM_DISKS; disk++) {
        for (int block = 0; block < JBOD_NUM_BLOCKS_PER_DISK; block++) {
            uint8_t text[JBOD_BLOCK_SIZE];
            if (jbod_sign_block(disk, block, text))
                return -1;
            printf("%.*s", JBOD_BLOCK_SIZE, (char *)text);
        }
    }
    return 0;
}

static int run_step(const struct trace_step *step)
{
    uint8_t bytes[1024]; /* The library refuses more before it touches the buffer. */
    switch (step->verb) {
    case TRACE_MOUNT:
        return mdadm_mount();
    case TRACE_UNMOUNT:
        return mdadm_unmount();
    case TRACE_WRITE_PERMIT:
        return mdadm_write_permission();
    case TRACE_WRITE_PERMIT_REVOKE:
        return mdadm_revoke_write_permission();
    case TRACE_READ:
        return mdadm_read(step->address, step->length, bytes);
    case TRACE_WRITE:
        return mdadm_write(step->address, step->length,
                           memset(bytes, (int)step->byte, sizeof bytes));
    default:
        return sign_all();
    }
}

int main(int argc, char **argv)
{
    reserve_standard_streams();
    static struct trace trace;
    struct arguments arguments = {0};
    parse_arguments(argc, argv, &arguments);
    load_trace(arguments.path, &trace);
    set_up(&arguments, &trace);
    struct error err = {0};
    for (size_t i = 0; !err.code && i < trace.count; i++)
        if (run_step(&trace.steps[i]) < 0)
            error_set(&err, EIO, "%s:%u: %s failed: %s", arguments.path, trace.steps[i].line,
                      trace_verb_name(trace.steps[i].verb), jbod_error_message());
    if (cache_enabled() && cache_destroy() < 0 && !err.code)
        error_set(&err, EIO, "cached writes were not written: %s", jbod_error_message());
    jbod_disconnect();
    free(trace.steps);
    fflush(stdout);
    if (err.code)
        fprintf(stderr, "%s: %s\n", program_invocation_short_name, err.text);
    jbod_print_cost();
    cache_print_hit_rate();
    return finish_output(err.code ? EXIT_FAILURE : EXIT_SUCCESS);
}
