/* jbodctl: the command line. */
#include "jbodctl/commands.h"

#include "attach/command.h"
#include "backup/schedule.h"
#include "cli/cli.h"
#include "control/message.h"
#include "util/numbers.h"
#include "util/parse.h"
#include "volume/config.h"
#include "volume/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

static const char USAGE[] =
    "Usage: jbodctl [OPTION]... COMMAND [OPERAND]...\n"
    "Create volumes and arrays, attach them as block devices, and operate them.\n"
    "\n"
    "On a pool, named by --pool A,B,C, else $JBOD_POOL, else " POOL_CONFIG_PATH ":\n"
    "  volume create NAME --size SIZE [--copies N] [--on A,B]\n"
    "  volume list [--json]\n"
    "  volume grow NAME --size SIZE\n"
    "  volume set NAME --copies N\n"
    "  volume rename OLD NEW\n"
    "  volume delete [--force] [--snapshots] NAME\n"
    "  volume release [--force] NAME\n"
    "                              have its holder flush and let go\n"
    "  volume recover NAME --from SERVER [--force]\n"
    "                              go on from one copy, when the rest are gone for good\n"
    "  volume snapshot [--no-freeze] NAME@SNAP\n"
    "  volume snapshot [--no-freeze] NAME --auto PREFIX [--keep N]\n"
    "                              name it by the time, and delete the oldest such\n"
    "  volume clone NAME@SNAP NEW  make a volume that shares the snapshot's blocks\n"
    "  volume rollback NAME@SNAP   discard what no snapshot holds, and go back\n"
    "  volume delete NAME@SNAP\n"
    "  volume tree [NAME]          draw volumes, their snapshots and their clones\n"
    "  volume import SOURCE NAME [--copies N] [--raw] [--limit RATE]\n"
    "                              from a raw file, a device, - or an NBD URI\n"
    "  volume export NAME[@SNAP] TARGET [--since OLDER] [--verify] [--limit RATE]\n"
    "         [--force]            to the same; --since updates an image of OLDER\n"
    "  volume changes NAME@SNAP [--since OLDER] [--json]\n"
    "                              list the ranges that differ\n"
    "  volume copy NAME@SNAP --to A,B,C [--to-psk FILE] [--as NEW] [--copies N]\n"
    "         [--limit RATE] [--force]\n"
    "                              send another pool what it lacks of the snapshot\n"
    "  volume backup NAME --to A,B,C [--auto PREFIX] [--keep N] [--to-keep N]\n"
    "                              snapshot, copy, and delete the oldest in both\n"
    "                              pools; with the options of both, but no --force\n"
    "  pool status [--json]        room, use and what is not clean; exits as status\n"
    "  pool metrics [--name NAME]  the same for Prometheus\n"
    "  pool repair [--force]       bring every volume up to date\n"
    "  pool replace [--force] OLD NEW\n"
    "                              move everything off a live or dead server\n"
    "  pool scrub [--repair]       check every block of every volume\n"
    "\n"
    "On the kernel's devices, as root:\n"
    "  attach [--device /dev/nbdN] [--name NAME] [--plugin PATH] [--read-only]\n"
    "         [--foreground] PARAMETER...\n"
    "                              run nbdkit with the plugin's PARAMETERs, such as\n"
    "                              volume=NAME, and print the device's path\n"
    "  detach [--force] DEVICE     flush and free it; by force, even if it is in use\n"
    "  restart DEVICE              replace its nbdkit, in service\n"
    "  list [--json]               show the attached devices\n"
    "\n"
    "On JBOD servers:\n"
    "  create --level=linear|stripe|mirror|raid10 [--chunk=SIZE] [--size=SIZE]\n"
    "         [--force] HOST:PORT...\n"
    "                              label the members of a new array\n"
    "  examine HOST:PORT...        show a member's label\n"
    "  probe HOST:PORT...          show dialect, geometry, state and round trip\n"
    "  wipe --force HOST:PORT      remove a member's label\n"
    "    --psk FILE                require TLS, with a key from FILE\n"
    "    --dialect NAME            the dialect to expect (auto)\n"
    "    --timeout SECONDS         how long a server may be silent (5)\n"
    "\n"
    "On a plugin, with --device DEVICE or --control SOCKET:\n"
    "  status [--json]             exit 0 if clean, 1 if degraded or resyncing,\n"
    "                              2 if failed, 4 if the plugin cannot be asked\n"
    "  metrics [--name NAME]       counters and latencies for Prometheus\n"
    "  add [--force] HOST:PORT     add a member, or bring back a failed one;\n"
    "                              one raw JBOD becomes a mirror\n"
    "  fail HOST:PORT              stop using a member\n"
    "  remove HOST:PORT            forget a failed member or a spare\n"
    "  replace [--force] [--no-wait] OLD NEW\n"
    "                              move a member to another server, in service\n"
    "  grow [--size=SIZE] [--force] [NEW]...\n"
    "                              use the servers' new space, or append members to a\n"
    "                              linear array; with --device, the device grows too\n"
    "  wait [--timeout SECONDS]    wait for members to come back, and for any resync\n"
    "  scrub [--repair] [--source HOST:PORT]\n"
    "                              check every block; exit 1 if damage remains\n"
    "  snapshot [--delete] NAME    fix this moment as the export @NAME, or end that\n"
    "\n"
    "--force erases whatever a new member holds. Also --help and --version.\n";

static const struct option OPTIONS[] = {
    {"control", required_argument, NULL, 'C'},
    {"level", required_argument, NULL, 'l'},
    {"chunk", required_argument, NULL, 'c'},
    {"source", required_argument, NULL, 's'},
    {"psk", required_argument, NULL, 'k'},
    {"dialect", required_argument, NULL, 'd'},
    {"timeout", required_argument, NULL, 't'},
    {"force", no_argument, NULL, 'f'},
    {"json", no_argument, NULL, 'j'},
    {"repair", no_argument, NULL, 'r'},
    {"no-wait", no_argument, NULL, 'n'},
    {"device", required_argument, NULL, 'D'},
    {"plugin", required_argument, NULL, 'p'},
    {"name", required_argument, NULL, 'N'},
    {"read-only", no_argument, NULL, 'R'},
    {"foreground", no_argument, NULL, 'F'},
    {"delete", no_argument, NULL, 'x'},
    {"size", required_argument, NULL, 'S'},
    {"pool", required_argument, NULL, 'P'},
    {"copies", required_argument, NULL, 'o'},
    {"from", required_argument, NULL, 'm'},
    {"on", required_argument, NULL, 'O'},
    {"auto", required_argument, NULL, 'a'},
    {"keep", required_argument, NULL, 'K'},
    {"no-freeze", no_argument, NULL, 'z'},
    {"snapshots", no_argument, NULL, 'A'},
    {"to", required_argument, NULL, 'T'},
    {"to-psk", required_argument, NULL, 'y'},
    {"to-keep", required_argument, NULL, 'e'},
    {"as", required_argument, NULL, 'b'},
    {"limit", required_argument, NULL, 'L'},
    {"since", required_argument, NULL, 'i'},
    {"verify", no_argument, NULL, 'v'},
    {"raw", no_argument, NULL, 'w'},
    COMMON_OPTIONS,
};

static const char ADDRESSES[] = "addresses";

static const struct command_entry {
    const char *name;
    int (*run)(const struct invocation *invocation);
    size_t least, most;
    const char *operands; /* What they are. ADDRESSES are parsed here. */
    const char *options;  /* Letters of OPTIONS. With 'C', it needs a plugin to talk to. */
} COMMANDS[] = {
    {"attach", command_attach, 0, MAX_PARAMETERS, "parameters", "DpNRFP"},
    {"detach", command_detach, 1, 1, "devices", "f"},
    {"restart", command_restart, 1, 1, "devices", ""},
    {"list", command_list, 0, 0, "operands", "j"},
    {"create", command_create, 1, MAX_MEMBERS, ADDRESSES, "lcSfkdt"},
    {"examine", command_examine, 1, MAX_MEMBERS, ADDRESSES, "kdt"},
    {"probe", command_probe, 1, MAX_MEMBERS, ADDRESSES, "kdt"},
    {"wipe", command_wipe, 1, 1, ADDRESSES, "fkdt"},
    {"status", command_status, 0, 0, "operands", "CDj"},
    {"metrics", command_metrics, 0, 0, "operands", "CDN"},
    {"add", command_add, 1, 1, ADDRESSES, "CDf"},
    {"fail", command_fail, 1, 1, ADDRESSES, "CD"},
    {"remove", command_remove, 1, 1, ADDRESSES, "CD"},
    {"replace", command_replace, 2, 2, ADDRESSES, "CDfn"},
    {"grow", command_grow, 0, MAX_MEMBERS, ADDRESSES, "CDSf"},
    {"scrub", command_scrub, 0, 0, "operands", "CDrs"},
    {"snapshot", command_snapshot, 1, 1, "names", "CDx"},
    {"wait", command_wait, 0, 0, "operands", "CDt"},
    {"volume create", command_volume_create, 1, 1, "names", "PtSoO"},
    {"volume list", command_volume_list, 0, 0, "operands", "Ptj"},
    {"volume grow", command_volume_grow, 1, 1, "names", "PtS"},
    {"volume set", command_volume_set, 1, 1, "names", "Pto"},
    {"volume rename", command_volume_rename, 2, 2, "names", "Pt"},
    {"volume delete", command_volume_delete, 1, 1, "names", "PtfA"},
    {"volume release", command_volume_release, 1, 1, "names", "Ptf"},
    {"volume recover", command_volume_recover, 1, 1, "names", "Ptfm"},
    {"volume snapshot", command_volume_snapshot, 1, 1, "names", "PtaKz"},
    {"volume clone", command_volume_clone, 2, 2, "names", "Pt"},
    {"volume rollback", command_volume_rollback, 1, 1, "names", "Pt"},
    {"volume tree", command_volume_tree, 0, 1, "names", "Pt"},
    {"volume import", command_volume_import, 2, 2, "operands", "PtoLw"},
    {"volume export", command_volume_export, 2, 2, "operands", "PtivLf"},
    {"volume changes", command_volume_changes, 1, 1, "names", "Ptij"},
    {"volume copy", command_volume_copy, 1, 1, "names", "PtTyboLf"},
    {"volume backup", command_volume_backup, 1, 1, "names", "PtaKzTyboLe"},
    {"pool status", command_pool_status, 0, 0, "operands", "Ptj"},
    {"pool metrics", command_pool_metrics, 0, 0, "operands", "PtN"},
    {"pool repair", command_pool_repair, 0, 0, "operands", "Ptf"},
    {"pool replace", command_pool_replace, 2, 2, ADDRESSES, "Ptf"},
    {"pool scrub", command_pool_scrub, 0, 0, "operands", "Ptr"},
};

/* Replaces the key of an earlier use of the same option. */
static int load_key(const char *path, struct psk **psk, struct error *err)
{
    psk_free(*psk);
    if (psk_load(path, psk, err))
        return err->code;
    psk_warn(*psk, print_warning);
    return 0;
}

/* A size, with or without "/s". */
static int parse_rate(const char *text, uint64_t *rate, struct error *err)
{
    char size[128];
    size_t length = strlen(text);
    if (length > 2 && length < sizeof size && strcmp(text + length - 2, "/s") == 0) {
        snprintf(size, sizeof size, "%.*s", (int)length - 2, text);
        text = size;
    }
    return parse_size_or_zero("--limit", text, rate, err);
}

static int apply_option(int option, struct invocation *invocation, struct error *err)
{
    static struct psk *psk;
    switch (option) {
    case 'C':
        invocation->control = optarg;
        return 0;
    case 'D':
        invocation->device = optarg;
        return 0;
    case 'p':
        invocation->plugin = optarg;
        return 0;
    case 'N':
        invocation->name = optarg;
        return 0;
    case 'l':
        invocation->level = optarg;
        return 0;
    case 's':
        invocation->source = optarg;
        return 0;
    case 'P':
        invocation->pool = optarg;
        return 0;
    case 'm':
        invocation->from = optarg;
        return 0;
    case 'o':
        return parse_number("--copies", optarg, 1, MAX_VOLUME_COPIES, &invocation->copies, err);
    case 'O':
        return pool_list_parse(optarg, &invocation->on, err) ? FAIL_WITHIN(err, "--on") : 0;
    case 'c':
        return parse_size("--chunk", optarg, &invocation->chunk, err);
    case 'S':
        return parse_size("--size", optarg, &invocation->size, err);
    case 'd':
        return target_set_dialect(&invocation->target, optarg, err);
    case 't':
        invocation->has_timeout = true;
        return parse_seconds("--timeout", optarg, 100, &invocation->target.timeout_ms, err);
    case 'k':
        if (load_key(optarg, &psk, err))
            return err->code;
        invocation->target.psk = psk;
        return 0;
    case 'y':
        invocation->has_to_psk = true;
        if (*optarg)
            return load_key(optarg, &invocation->to_psk, err);
        psk_free(invocation->to_psk);
        invocation->to_psk = NULL;
        return 0;
    case 'T':
        return pool_list_parse(optarg, &invocation->to, err) ? FAIL_WITHIN(err, "--to") : 0;
    case 'b':
        invocation->as = optarg;
        return volume_name_check(optarg, err) ? FAIL_WITHIN(err, "--as") : 0;
    case 'a':
        invocation->prefix = optarg;
        return snapshot_prefix_check(optarg, err) ? FAIL_WITHIN(err, "--auto") : 0;
    case 'K':
        return parse_number("--keep", optarg, 1, MAX_VOLUME_SNAPSHOTS, &invocation->keep, err);
    case 'i':
        invocation->since = optarg;
        return 0;
    case 'e':
        return parse_number("--to-keep", optarg, 1, MAX_KEPT_BACKUPS, &invocation->to_keep, err);
    case 'L':
        return parse_rate(optarg, &invocation->limit, err);
    default:
        invocation->force |= option == 'f';
        invocation->json |= option == 'j';
        invocation->repair |= option == 'r';
        invocation->no_wait |= option == 'n';
        invocation->read_only |= option == 'R';
        invocation->foreground |= option == 'F';
        invocation->deleting |= option == 'x';
        invocation->no_freeze |= option == 'z';
        invocation->snapshots |= option == 'A';
        invocation->verify |= option == 'v';
        invocation->raw |= option == 'w';
        return 0;
    }
}

/* Moves `optind` past the command's one or two words. */
static const struct command_entry *find_command(char *const *argv)
{
    const char *name = argv[optind++];
    char both[128];
    if (!name)
        die(EXIT_USAGE, "name a command; try --help");
    if (strcmp(name, "volume") == 0 || strcmp(name, "pool") == 0) {
        if (!argv[optind])
            die(EXIT_USAGE, "name a command after '%s'; try --help", name);
        snprintf(both, sizeof both, "%s %s", name, argv[optind++]);
        name = both;
    }
    for (size_t i = 0; i < COUNT_OF(COMMANDS); i++)
        if (strcmp(name, COMMANDS[i].name) == 0)
            return &COMMANDS[i];
    die(EXIT_USAGE, "unknown command '%s'; try --help", name);
}

static void take_operands(const struct command_entry *command, char *const *words, size_t count,
                          struct invocation *invocation)
{
    struct error err;
    invocation->words = words;
    invocation->word_count = count;
    for (size_t i = 0; command->operands == ADDRESSES && i < count; i++)
        die_on_error(address_list_add(&invocation->operands, words[i], &err), EXIT_USAGE, &err);
    if (count < command->least || count > command->most)
        die(EXIT_USAGE, "%s has too %s %s; try --help", command->name,
            count < command->least ? "few" : "many", command->operands);
}

int main(int argc, char **argv)
{
    reserve_standard_streams();
    static struct invocation invocation = {.target.timeout_ms = DEFAULT_TIMEOUT_MS};
    bool given[128] = {0};
    struct error err;
    for (int option; (option = next_option(argc, argv, "h", OPTIONS, USAGE)) != -1;) {
        given[option] = true;
        die_on_error(apply_option(option, &invocation, &err), EXIT_USAGE, &err);
    }
    const struct command_entry *command = find_command(argv);
    /* --psk is tolerated everywhere, so that one alias can serve for all commands. */
    for (const struct option *option = OPTIONS; option->name; option++)
        if (given[option->val] && option->val != 'k' && !strchr(command->options, option->val))
            die(EXIT_USAGE, "--%s does not go with %s", option->name, command->name);
    if (strchr(command->options, 'C') && !invocation.control == !invocation.device)
        die(EXIT_USAGE,
            "%s needs --control SOCKET, the plugin's control= parameter, or else --device DEVICE",
            command->name);
    struct sockaddr_un unused;
    if (invocation.control)
        die_on_error(control_address(invocation.control, &unused, &err), EXIT_USAGE, &err);
    take_operands(command, argv + optind, (size_t)(argc - optind), &invocation);
    return finish_output(command->run(&invocation));
}
