/* How often each recovery path is reached, as told by the product's own log lines and events. */
#ifndef SIM_PATHS_H
#define SIM_PATHS_H

#include "schedule.h"
#include "util/event.h"

#include <stdatomic.h>
#include <stdbool.h>

enum { OWN_COUNTS = 1024 };

enum tally {
    TALLY_REQUESTS,
    TALLY_FAILED_REQUESTS,
    TALLY_RESUMPTIONS,
    TALLY_LOST_BLOCKS,
    TALLY_SNAPSHOT_READS,
    TALLY_FAILED_SNAPSHOT_READS,
    TALLIES
};

/* The counts are shared with the processes forked afterwards. */
void paths_init(const struct family *family);
/* OWN_COUNTS more, for a family that has its own report. */
atomic_ulong *paths_own_counts(void);
void paths_log(const char *line);
void paths_event(enum event event, const char *member);
void paths_step(const char *name);
void paths_count(enum tally tally);
/* Prints the counts, and returns whether none is zero. */
bool paths_report(void);
/* Parts of a report, with the same result. */
bool paths_report_events(void);
bool paths_show(unsigned long count, const char *prefix, const char *name);

#endif
