/* nbdkit processes with volume=NAME. ../nbdkit.h stops them and gives them orders. */
#ifndef SIM_POOL_HOLDER_H
#define SIM_POOL_HOLDER_H

#include "../nbdkit.h"
#include "servers.h"

#define EACH_HOLDER(each)                                                                          \
    for (struct nbdkit **slot_ = cluster.nbdkits, *(each); slot_ < cluster.nbdkits + NBDKIT_HOSTS; \
         slot_++)                                                                                  \
        if (is_alive((each) = *slot_))

/* On a free host; gives NULL if there is none. One that `stands_by` has wait=forever. */
struct nbdkit *holder_start(const char *name, bool stands_by);
struct nbdkit *holder_start_in(unsigned pool, const char *name, bool stands_by);
/* One that serves and does not know of a successor, or NULL. */
struct nbdkit *any_holder(void);
unsigned holder_pool(const struct nbdkit *holder);
const char *holder_volume_name(const struct nbdkit *holder);
void holder_kill(struct nbdkit *holder);
/* In good order. */
void holder_stop(struct nbdkit *holder);

/* Reads the whole volume, which the model checks, and then writes and flushes. */
int holder_check(struct nbdkit *holder, struct error *err);
/* Has it make one durable write, if it serves, and waits for that for `limit` at most. */
void holder_write(struct nbdkit *holder, int64_t limit);
/* A holder that has lost unflushed writes is failed until a flush has reported that. */
void holder_report_losses(struct nbdkit *holder);
/* Whether no copy is in service but the one on that server. */
bool holder_relies_on(struct nbdkit *holder, struct sim_server *server);
/* Whether a successor has moved the volume off every server that this holder knows. It then cannot
 * learn of that, and rightly fails. */
bool holder_is_left_behind(struct nbdkit *holder);
/* Whether a rival has written to each copy in service, and died before any label named it. The
 * holder then rightly refuses them all, and is not deposed until another writer starts. */
bool holder_is_shut_out(struct nbdkit *holder);
bool holder_is_clean(struct nbdkit *holder);

#endif
