/* What each read may return, judged only from the requests and their outcomes. It knows nothing of
 * caches, copies or labels. model.c gives the rules. */
#ifndef SIM_MODEL_H
#define SIM_MODEL_H

#include <stdbool.h>
#include <stdint.h>

/* Requests are whole cells, and nothing can tear one. */
enum { CELL = 128, MAX_EXPORT = 4 << 20, MAX_CONNECTIONS = 4 };

/* Virtual time, made finer so that no two events share a value. */
typedef int64_t moment;

/* One start of nbdkit: a writer or a reader. */
struct view {
    uint64_t base; /* Where its export lies among the cells. Each volume has a range of its own. */
    bool read_only, write_back;
    bool retains;          /* It promises to send again what a server loses. */
    bool flushes_at_start; /* What it reads of a predecessor's writes then lasts. */
                           /* The rest is the model's. */
    bool split; /* The operator started another writer without the members that this one has. */
    bool ended;
    moment opening, opened, superseded;
    moment flush_failed[MAX_CONNECTIONS];
    unsigned flushes_under_way;
    struct fact *facts;
    struct view *next;
};

void model_reset(void);
moment model_now(void);

void model_opening(struct view *view);
void model_opened(struct view *view);
void model_ended(struct view *view);
/* Another process serves its NBD client from now on. */
void model_resuming(struct view *view);
void model_resumed(struct view *view);
/* An export never becomes smaller than a writer has shown it. */
void model_note_size(const struct view *view, uint64_t size);
/* The operator gives up what became durable after `since`, a virtual time, by starting `view`. */
void model_accept_loss(int64_t since, const struct view *view);

/* The page at `offset` may read as anything, until it is trusted again. */
void model_distrust(uint64_t offset);
void model_trust_all(void);
bool model_distrusts(uint64_t offset);
/* Whether a change to the page at `offset` has been under way since then. */
bool model_changed_since(uint64_t offset, int64_t since);

/* Fills `bytes` with what is to be written; NULL stands for zeros. */
struct fact *model_change_begins(struct view *view, uint64_t offset, uint64_t length, void *bytes);
void model_change_ends(struct fact *change, bool fua, bool succeeded);
moment model_flush_begins(struct view *view);
void model_flush_ends(struct view *view, unsigned connection, moment start, bool succeeded);
/* The flush at shutdown reported nothing wrong. */
void model_stopped_cleanly(struct view *view, moment start);
/* NULL `bytes` is a reported hole. */
void model_check_read(struct view *view, moment start, uint64_t offset, uint64_t length,
                      const void *bytes);

/* The same for a snapshot that was taken between `start` and `end`. */
void model_check_past(const struct view *view, moment start, moment end, uint64_t offset,
                      uint64_t length, const void *bytes);

/* An image is all of a volume's cells. The range at `base`, which is new, starts with this one. */
void model_inherit(uint64_t base, const void *image, uint64_t size);
/* The image must show the range at one moment between `start` and `end`, and no later read may show
 * anything older. If it is known which writer took it, it must have all that this acknowledged. */
void model_check_image(uint64_t base, const struct view *taker, moment start, moment end,
                       const void *image, uint64_t size);

#endif
