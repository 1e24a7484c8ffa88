/* What the files of the failover schedules share. */
#ifndef SIM_POOL_FAILOVER_H
#define SIM_POOL_FAILOVER_H

#include "../steps.h"
#include "jbodctl.h"

#define FAILOVER_VOLUME "db"

extern struct failover {
    struct id volume;
    struct job *command; /* The latest that changes the voters, or NULL. */
    /* Since the volume was last seen clean. */
    struct sim_server *forgetful; /* It was made blank or restored. */
    bool may_have_one_copy;
    /* A backup, which can be restored once. */
    struct sim_server *backed_up;
    struct backup *backup;
    uint64_t backup_events;
} failover;

/* failover_steps.c */
extern const struct step FAILOVER_STEPS[];
bool failover_back_up(void);

/* progress.c */
/* Ends the faults. Some holder must then serve, with no operator. */
struct nbdkit *progress_await_service(void);
/* Likewise, and the volume must become clean, with three voters. */
struct nbdkit *progress_await_clean(void);
/* Kills the holder of a clean volume, and any one server. A standby must take over. */
void progress_survive_two_deaths(struct nbdkit *holder);

#endif
