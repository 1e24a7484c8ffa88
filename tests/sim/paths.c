#include "paths.h"

#include "os/scheduler.h"
#include "os/trace.h"
#include "util/numbers.h"

#include <err.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <xxhash.h>

enum { MAX_TABLES = 8, MAX_STEPS = 64, MAX_PATHS = 64 };

static const char *const EVENTS[] = {
    [EVENT_DEGRADED] = "event: degraded",     [EVENT_REBUILD_STARTED] = "event: rebuild started",
    [EVENT_CLEAN] = "event: clean",           [EVENT_FAILED] = "event: failed",
    [EVENT_DEPOSED] = "event: deposed",       [EVENT_BLOCK_HEALED] = "event: block healed",
    [EVENT_BLOCK_LOST] = "event: block lost", [EVENT_OUT_OF_SPACE] = "event: out of space",
    [EVENT_LOW_SPACE] = "event: low space",   [EVENT_SPARE_FAILED] = "event: spare failed",
};

static const char *const TALLY_NAMES[] = {"requests that succeed",
                                          "requests that fail",
                                          "restarts under the same NBD client",
                                          "lost blocks that a write cures",
                                          "reads of a snapshot that succeed",
                                          "reads of a snapshot that fail"};
static const struct family *family;

static struct {
    atomic_ulong lines[MAX_PATHS], events[COUNT_OF(EVENTS)];
    atomic_ulong steps[MAX_TABLES][MAX_STEPS], tallies[TALLIES], own[OWN_COUNTS];
} * counts;

void paths_init(const struct family *chosen)
{
    family = chosen;
    counts = mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (counts == MAP_FAILED)
        err(EXIT_FAILURE, "cannot map memory");
}

atomic_ulong *paths_own_counts(void)
{
    return counts->own;
}

/* These come with every connection. */
static bool is_routine(const char *line)
{
    return !strncmp(line, "new client", 10) || !strncmp(line, "closing connection", 18) ||
           !strncmp(line, "client ", 7);
}

void paths_log(const char *line)
{
    if (is_routine(line)) {
        TRACE_DISK("log: %s", line);
        return;
    }
    TRACE("log: %s", line);
    scheduler_digest(XXH3_64bits(line, strlen(line)));
    for (size_t i = 0; family->paths[i].name; i++)
        if (strstr(line, family->paths[i].words))
            counts->lines[i]++;
    reach(AT_LOG_LINE);
}

void paths_event(enum event event, const char *member)
{
    TRACE("%s %s", EVENTS[event], member);
    counts->events[event]++;
}

void paths_step(const char *name)
{
    for (size_t table = 0; family->steps[table]; table++)
        for (size_t i = 0; family->steps[table][i].name; i++)
            if (family->steps[table][i].name == name)
                counts->steps[table][i]++;
}

void paths_count(enum tally tally)
{
    counts->tallies[tally]++;
}

bool paths_show(unsigned long count, const char *prefix, const char *name)
{
    printf("%10lu  %s%s%s\n", count, prefix, name, count ? "" : "  <-- NEVER");
    return count;
}

bool paths_report(void)
{
    bool all = true;
    for (size_t table = 0; family->steps[table]; table++)
        for (size_t i = 0; family->steps[table][i].name; i++)
            all &= paths_show(counts->steps[table][i], "step: ", family->steps[table][i].name);
    for (size_t i = 0; i <= TALLY_FAILED_REQUESTS; i++)
        all &= paths_show(counts->tallies[i], "", TALLY_NAMES[i]);
    for (size_t i = 0; family->paths[i].name; i++)
        all &= paths_show(counts->lines[i], "", family->paths[i].name);
    return (!family->report || family->report()) && all;
}

bool paths_report_events(void)
{
    bool all = true;
    for (size_t i = TALLY_FAILED_REQUESTS + 1; i < TALLIES; i++)
        all &= paths_show(counts->tallies[i], "", TALLY_NAMES[i]);
    for (size_t i = 0; i < COUNT_OF(EVENTS); i++)
        all &= paths_show(counts->events[i], "", EVENTS[i]);
    return all;
}
