/* Which volumes a pool may have, judged only from the commands and their outcomes. A command that
 * has begun may take effect at any time, and one that is acknowledged has. */
#ifndef SIM_POOL_LEDGER_H
#define SIM_POOL_LEDGER_H

#include "jbodctl.h"

enum { NAMES = 3, MAX_VOLUMES = 32, LARGEST_VOLUME = MAX_EXPORT / MAX_VOLUMES };
extern const char *const VOLUME_NAMES[NAMES];

/* What may be true of the volume that one `volume create` was to make. */
struct account {
    int creator;    /* A pid. */
    struct id id;   /* None until it is seen. */
    moment deleted; /* When that was acknowledged or seen; NEVER until then. */
    bool may_be_absent;
    unsigned names, copies; /* Sets, with bit i for VOLUME_NAMES[i] and for i copies. */
    uint64_t least_size, most_size;
    moment grown;
};

extern struct ledger {
    struct account accounts[MAX_VOLUMES];
    unsigned count;
} ledger;

/* Those that may exist. */
#define EACH_ACCOUNT(each)                                                                         \
    for (struct account * (each) = ledger.accounts; (each) < ledger.accounts + ledger.count;       \
         (each)++)                                                                                 \
        if ((each)->deleted == NEVER)

void ledger_reset(void);
void ledger_expect(const struct job *command);
void ledger_acknowledge(const struct job *command, const struct census *census);
/* Checks what the holder has opened, in a try that `began` then, and gives it to the model. */
void ledger_note_opening(struct nbdkit *holder, moment began);
/* Checks a listing, as far as enough servers have answered. */
void ledger_check(struct census *census);
/* Likewise, when no command can still take effect. The listing then ends every doubt. */
void ledger_close_doubts(struct census *census);

/* One of the names that it may have. */
const char *account_name(const struct account *account);
bool ledger_is_deleted(const struct id *volume);
bool ledger_may_have_name(const char *name);

#endif
