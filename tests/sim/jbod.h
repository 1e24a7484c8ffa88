/* jbod_server processes: the shipped server and store behind a listener. */
#ifndef SIM_JBOD_H
#define SIM_JBOD_H

#include "cluster.h"

void jbod_start(struct jbod *jbod);
void jbod_await_start(struct jbod *jbod);
/* As SIGTERM does. */
void jbod_terminate(struct jbod *jbod);
void jbod_kill(struct jbod *jbod);
void jbod_cut_power(struct jbod *jbod);
/* Whether it is up and prompt, and answers `from`. */
bool jbod_answers(const struct jbod *jbod, const struct host *from);
bool jbod_is_well(const struct jbod *jbod);
/* Undoes whatever ails it. */
void jbod_mend(struct jbod *jbod);

/* Rests, so that a later crash need not excuse damage near what has been written so far. */
void jbods_await_settling(void);

/* Restarts it with one more disk. */
void jbod_enlarge(struct jbod *jbod);

/* The image that holds a JBOD's byte, with `*offset` made relative to it; NULL past the end. */
struct inode *jbod_image(const struct jbod *jbod, uint64_t *offset);

/* Counts them, and gives each one's offset to `visit` unless that is NULL. */
unsigned jbod_damaged_pages(const struct jbod *jbod, void (*visit)(uint64_t offset));
struct inode *jbod_sums(const struct jbod *jbod);

#endif
