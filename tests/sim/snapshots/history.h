/* Which volumes and snapshots the pools may have, and what each holds, judged from the commands and
 * their outcomes. A command that has begun may take effect at any time, and one that is
 * acknowledged has. */
#ifndef SIM_SNAPSHOTS_HISTORY_H
#define SIM_SNAPSHOTS_HISTORY_H

#include "../pool/servers.h"
#include "../windows.h"
#include "volume/snapshots.h"

enum { IMAGE_SIZE = WINDOWS * WINDOW, MAX_FAMILY = 16, MAX_TAKES = 32 };

/* A volume's data from its creation, or from a rollback, until the next. */
struct era {
    uint64_t base; /* Its range in the model. */
    uint64_t least_size, most_size;
    bool has_new_writes; /* For certain, and no snapshot can have them. */
};

/* What one snapshot holds, in whichever pools it is. */
struct picture {
    const struct era *era;
    const struct view *taker; /* If that is known to be a holder. */
    moment start, end;
    uint64_t least_size;
    struct id id; /* None until it is listed, and the size likewise. */
    uint64_t size;
    bool is_seen; /* The first read has filled `image`. */
    uint8_t image[IMAGE_SIZE];
};

struct existence {
    bool is_doubtful;
    moment deleted; /* When that was acknowledged or seen; NEVER until then. */
};

/* A snapshot of one volume. */
struct sim_snapshot {
    struct sim_volume *volume;
    struct picture *picture;
    char name[SNAPSHOT_NAME_SIZE]; /* Empty until it is listed, if the product chooses it. */
    struct existence existence;
    const struct process *reader; /* That has it open, or was killed then; or NULL. */
};

struct sim_volume {
    unsigned pool;
    const char *name;
    struct id id; /* None until it is seen. */
    struct existence existence;
    struct era *era;
    struct era *next_era; /* Of a rollback or a copy that may have happened, or NULL. */
    uint64_t rollback;    /* As in the manifest of `era`. */
    bool knows_rollback;
    struct sim_snapshot snapshots[MAX_TAKES];
    unsigned count;
};

extern struct history {
    struct sim_volume volumes[MAX_FAMILY];
    unsigned count, eras, takes;
    bool may_keep_layers; /* There has been a clone or a copy. */
} history;

/* Those that may exist. */
#define EACH_VOLUME(each)                                                                          \
    for (struct sim_volume * (each) = history.volumes; (each) < history.volumes + history.count;   \
         (each)++)                                                                                 \
        if ((each)->existence.deleted == NEVER)
#define EACH_SNAPSHOT_OF(each, volume)                                                             \
    for (struct sim_snapshot * (each) = (volume)->snapshots;                                       \
         (each) < (volume)->snapshots + (volume)->count; (each)++)                                 \
        if ((each)->existence.deleted == NEVER)

static inline bool is_certain(const struct existence *existence)
{
    return !existence->is_doubtful && existence->deleted == NEVER;
}

/* Whether it exists, and it is known which era it is in. */
static inline bool is_settled(const struct sim_volume *volume)
{
    return is_certain(&volume->existence) && !volume->next_era && volume->knows_rollback;
}

void history_reset(void);
/* One that may exist, or NULL. */
struct sim_volume *history_find(unsigned pool, const char *name);
struct sim_snapshot *history_find_snapshot(struct sim_volume *volume,
                                           const struct picture *picture);

/* What these add is doubtful at first. The picture is optional, and must have been seen. */
struct era *history_new_era(const struct picture *picture, uint64_t size);
struct sim_volume *history_add_volume(unsigned pool, const char *name, struct era *era);
/* Without a picture, the snapshot is one that is about to be taken. */
struct sim_snapshot *history_add_snapshot(struct sim_volume *volume, const char *name,
                                          struct picture *picture);

void history_note_take(struct sim_snapshot *snapshot, const struct snapshot_entry *entry);
/* The next era has begun. */
void history_note_rollback(struct sim_volume *volume);
void history_note_deletion(struct sim_volume *volume);

/* Whether the entry is a snapshot that had the snapshot's name before. */
bool history_is_of_another(const struct sim_snapshot *snapshot, const struct snapshot_entry *entry);
/* These check what a client has found, in a try that `began` then. */
void history_check_entry(struct sim_snapshot *snapshot, const struct snapshot_entry *entry);
void history_check_image(struct picture *picture, uint64_t offset, uint64_t length,
                         const void *bytes, const char *source);
/* The census is of that pool. Once no command can still take effect, it `ends_doubts`. */
void history_check_listing(unsigned pool, struct census *census, moment began, bool ends_doubts);

#endif
