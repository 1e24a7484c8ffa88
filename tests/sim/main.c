/* The simulator's command line, and its worker processes. */
#include "cli/cli.h"
#include "os/trace.h"
#include "paths.h"
#include "schedule.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <err.h>
#include <inttypes.h>
#include <malloc.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

enum { LAST_EVENTS = 40, CPU_SECONDS = 30, WORKER_SCHEDULES = 10000 };

static const char USAGE[] =
    "Usage: sim [OPTION]...\n"
    "Play seeded schedules of requests and faults on the shipped code, in virtual time.\n"
    "\n"
    "  --family NAME   arrays (the default), pools, failover or snapshots\n"
    "  --count N       how many schedules (2000)\n"
    "  --first SEED    the first of them (1)\n"
    "  --jobs N        processes to share them (1)\n"
    "  --failures N    stop after this many have failed (1)\n"
    "  --without LIST  leave out these steps, as in blank,partition\n"
    "  --paths         count the recovery paths, and fail if one is never reached\n"
    "  --seed SEED     replay one schedule and print its events\n"
    "  --disks         with --seed, print each write and sync too\n"
    "  --digests       print a digest of each schedule's events\n"
    "  --help, --version\n";

static const struct option OPTIONS[] = {
    {"count", required_argument, NULL, 'c'},
    {"first", required_argument, NULL, 'f'},
    {"jobs", required_argument, NULL, 'j'},
    {"failures", required_argument, NULL, 'F'},
    {"without", required_argument, NULL, 'w'},
    {"paths", no_argument, NULL, 'p'},
    {"seed", required_argument, NULL, 's'},
    {"disks", no_argument, NULL, 'd'},
    {"digests", no_argument, NULL, 'D'},
    {"family", required_argument, NULL, 'k'},
    COMMON_OPTIONS,
};

static struct {
    uint64_t count, first, jobs, failures;
    const struct family *family;
    const char *without;
    bool paths, replay, disks, digests;
} arguments = {
    .count = 2000, .first = 1, .jobs = 1, .failures = 1, .family = &ARRAYS, .without = ""};

static struct {
    _Atomic uint64_t taken, played, failed;
} * progress;

static int choose_family(const char *name, struct error *err)
{
    static const struct family *const FAMILIES[] = {&ARRAYS, &POOLS, &FAILOVER, &SNAPSHOTS};
    for (size_t i = 0; i < COUNT_OF(FAMILIES); i++)
        if (strcmp(name, FAMILIES[i]->name) == 0) {
            arguments.family = FAMILIES[i];
            return 0;
        }
    return FAIL(err, EINVAL, "there is no family '%s'; try --help", name);
}

static int apply_option(int option, struct error *err)
{
    arguments.paths |= option == 'p';
    arguments.replay |= option == 's';
    arguments.disks |= option == 'd';
    arguments.digests |= option == 'D';
    switch (option) {
    case 'c':
        return parse_number("--count", optarg, 1, UINT32_MAX, &arguments.count, err);
    case 'f':
    case 's':
        return parse_number("the seed", optarg, 0, INT64_MAX, &arguments.first, err);
    case 'j':
        return parse_number("--jobs", optarg, 1, 1024, &arguments.jobs, err);
    case 'F':
        return parse_number("--failures", optarg, 1, UINT32_MAX, &arguments.failures, err);
    case 'k':
        return choose_family(optarg, err);
    case 'w':
        arguments.without = optarg;
        return 0;
    default:
        return 0;
    }
}

static void end_schedule(int signal)
{
    /* NOLINTNEXTLINE(bugprone-signal-handler): the schedule is abandoned, never resumed. */
    violation("%s", signal == SIGVTALRM ? "a thread runs without end" : strsignal(signal));
}

static void catch_crashes(void)
{
    static char stack[1 << 17];
    static const int SIGNALS[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGVTALRM};
    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL);
    struct sigaction action = {.sa_handler = end_schedule, .sa_flags = SA_ONSTACK | SA_NODEFER};
    for (size_t i = 0; i < sizeof SIGNALS / sizeof *SIGNALS; i++)
        sigaction(SIGNALS[i], &action, NULL);
}

static uint64_t play(uint64_t seed, enum trace_level level, FILE *out)
{
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_sec = CPU_SECONDS}, NULL);
    trace_begin(level, out);
    uint64_t digest = schedule_play(arguments.family, seed, arguments.without);
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){0}, NULL);
    return digest;
}

/* Tracing costs time, so the events come from a replay. */
static void print_last_events(uint64_t seed)
{
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);
    if (!out)
        err(EXIT_FAILURE, "cannot keep a trace");
    play(seed, TRACE_EVENTS, out);
    fclose(out);
    const char *start = text + size;
    for (int lines = 0; start > text && (lines += start[-1] == '\n') <= LAST_EVENTS;)
        start--;
    printf("%sTo see it all: tests/sim/sim --family %s --seed %" PRIu64 "%s%s\n", start,
           arguments.family->name, seed, *arguments.without ? " --without " : "",
           arguments.without);
    free(text);
}

/* What json-c has allocated for a killed process is never freed, so a worker does not last. */
static void work(void)
{
    for (uint64_t index, left = WORKER_SCHEDULES; left-- && progress->failed < arguments.failures &&
                                                  (index = progress->taken++) < arguments.count;) {
        uint64_t seed = arguments.first + index, digest = play(seed, TRACE_NOTHING, NULL);
        progress->played++;
        if (arguments.digests)
            printf("seed %" PRIu64 " has digest %016" PRIx64 "\n", seed, digest);
        if (trace_violation()) {
            printf("seed %" PRIu64 " fails: %s\n", seed, trace_violation());
            if (progress->failed++ == 0)
                print_last_events(seed);
        }
        fflush(stdout);
    }
}

static void start_worker(void)
{
    pid_t pid = fork();
    if (pid < 0)
        err(EXIT_FAILURE, "cannot fork");
    if (pid)
        return;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    work();
    exit(EXIT_SUCCESS);
}

static bool run_workers(void)
{
    progress =
        mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (progress == MAP_FAILED)
        err(EXIT_FAILURE, "cannot map memory");
    for (uint64_t i = 0; i < arguments.jobs; i++)
        start_worker();
    for (int status; wait(&status) > 0;) {
        if (status)
            errx(EXIT_FAILURE, "a worker has crashed");
        if (progress->taken < arguments.count && progress->failed < arguments.failures)
            start_worker();
    }
    printf("%" PRIu64 " schedules, %" PRIu64 " failed\n", progress->played, progress->failed);
    return !progress->failed;
}

int main(int argc, char **argv)
{
    struct error err;
    for (int option; (option = next_option(argc, argv, "h", OPTIONS, USAGE)) != -1;)
        die_on_error(apply_option(option, &err), EXIT_USAGE, &err);
    if (optind < argc)
        die(EXIT_USAGE, "unexpected argument '%s'; try --help", argv[optind]);
    /* Giving memory back to the kernel after each schedule would take longer than the schedule. */
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 512 << 20);
    catch_crashes();
    paths_init(arguments.family);
    if (arguments.replay) {
        uint64_t digest =
            play(arguments.first, arguments.disks ? TRACE_DISKS : TRACE_EVENTS, stdout);
        printf("seed %" PRIu64 " has digest %016" PRIx64 "\n", arguments.first, digest);
        return trace_violation() ? EXIT_FAILURE : EXIT_SUCCESS;
    }
    bool passed = run_workers();
    return (!arguments.paths || paths_report()) && passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
