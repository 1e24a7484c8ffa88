#include "paths.h"

#include "os/scheduler.h"
#include "os/trace.h"
#include "steps.h"
#include "util/numbers.h"

#include <err.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <xxhash.h>

enum { MAX_STEPS = 64 };

static const struct {
    const char *name, *words;
} LINES[] = {
    {"a link breaks", "; reconnecting"},
    {"a link is made again", "is connected again"},
    {"a server returns with other data", "refusing to use it"},
    {"a lease expires", "has expired"},
    {"a start is refused as busy", "stop that client first"},
    {"a start lacks a member", "degraded=true"},
    {"a start finds only stale members", "only stale members"},
    {"a start finds diverged members", "have diverged"},
    {"a diverged member is shut out", "has diverged from"},
    {"a start follows a crash", "not stopped cleanly"},
    {"copies are made equal", "equal again"},
    {"a member is dropped", "is faulty"},
    {"a resync by the bitmap", "the bitmap marks"},
    {"a full rebuild", "a full rebuild"},
    {"a resync is held up", "resync is held up"},
    {"a member catches up", "is in sync"},
    {"a spare takes over", "takes over"},
    {"a replacement ends", "has replaced"},
    {"a server is followed to another address", "has moved to"},
    {"a start finds a member that was not named", "looking for it there"},
    {"a full member is kept out", " is full"},
    {"a spare does not answer", "a spare is unreachable"},
    {"a member is removed", "is removed"},
    {"a rebuild goes on after a restart", "its rebuild goes on"},
    {"a restored member is noticed at a start", "snapshot, and is out of date"},
    {"a restored member is noticed in service", "data: it was restored"},
    {"a failed member stays out after a restart", "was failed by the operator"},
    {"a member is salvaged", "warning: salvaging"},
    {"a takeover fails", "cannot be labelled"},
    {"a server loses unflushed writes", "the next flush will fail"},
    {"a restart under a client is refused", "cannot resume"},
    {"a server examines what a crash left", "were changing at a crash"},
    {"a damaged header is found", "label or bitmap of"},
    {"an export grows", "the export has grown"},
    {"a growth is cut short", "growth that did not finish"},
    {"a raw export becomes a mirror", "is now a mirror"},
    {"write-back fails", "write-back failed"},
    {"write-back data is lost at shutdown", "unwritten at shutdown"},
};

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
static const struct step *const TABLES[] = STEP_TABLES;

static struct {
    atomic_ulong lines[COUNT_OF(LINES)], events[COUNT_OF(EVENTS)];
    atomic_ulong steps[COUNT_OF(TABLES)][MAX_STEPS], tallies[TALLIES];
} * counts;

void paths_init(void)
{
    counts = mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (counts == MAP_FAILED)
        err(EXIT_FAILURE, "cannot map memory");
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
    for (size_t i = 0; i < COUNT_OF(LINES); i++)
        if (strstr(line, LINES[i].words))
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
    for (size_t table = 0; table < COUNT_OF(TABLES); table++)
        for (size_t i = 0; TABLES[table][i].name; i++)
            if (TABLES[table][i].name == name)
                counts->steps[table][i]++;
}

void paths_count(enum tally tally)
{
    counts->tallies[tally]++;
}

static bool show(unsigned long count, const char *prefix, const char *name)
{
    printf("%10lu  %s%s%s\n", count, prefix, name, count ? "" : "  <-- NEVER");
    return count;
}

bool paths_report(void)
{
    bool all = true;
    for (size_t table = 0; table < COUNT_OF(TABLES); table++)
        for (size_t i = 0; TABLES[table][i].name; i++)
            all &= show(counts->steps[table][i], "step: ", TABLES[table][i].name);
    for (size_t i = 0; i < TALLIES; i++)
        all &= show(counts->tallies[i], "", TALLY_NAMES[i]);
    for (size_t i = 0; i < COUNT_OF(LINES); i++)
        all &= show(counts->lines[i], "", LINES[i].name);
    for (size_t i = 0; i < COUNT_OF(EVENTS); i++)
        all &= show(counts->events[i], "", EVENTS[i]);
    return all;
}
