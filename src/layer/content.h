/* A layer's bytes and their sums, in the files that it had as a member's JBOD. Unlike a store, this
 * has no thread and no cache, so that hundreds can be open. It does not keep data and sums together
 * through a crash: a caller changes only blocks that nobody reads, and syncs before anybody may.
 *
 * Blocks are numbered from the start of the volume's data. Past its files a layer holds zeros. */
#ifndef JBOD_LAYER_CONTENT_H
#define JBOD_LAYER_CONTENT_H

#include "block/inspection.h"
#include "layer/bits.h"

#define MEMBER_DISK_SIZE (UINT64_C(1) << 43) /* ext4's files end just short of twice that. */

struct content;

/* Makes the files of one that is all zeros. Syncing their directory is left to the caller. */
int content_create(const char *dir, struct error *err);
/* For the JBOD in `dir`: the salt of its sums, and whether they all match its data. */
int content_examine(const char *dir, uint64_t *salt, bool *is_settled, struct error *err);
bool content_exists(const char *dir);
uint64_t content_measure(const char *dir);

/* EBADMSG means that a file is missing. */
int content_open(const char *dir, uint64_t salt, struct content **content, struct error *err);
void content_close(struct content *content);
/* Exchanges its directory with another, atomically. Syncing their parents is left to the caller. */
int content_exchange(struct content *content, const char *other, struct error *err);

/* Gives the stored sums. One that is unreadable may still match its block. */
void content_load_sums(struct content *content, uint64_t first, size_t count,
                       struct block_sum *sums);
/* Reads the blocks, and marks the sums of those that are damaged. Fails for no fault of the disk.
 */
int content_read(struct content *content, uint64_t first, size_t count, uint8_t *data,
                 struct block_sum *sums, struct error *err);
/* Removes from `blocks` those that are known to be zeros and take no room. */
void content_keep_filled(struct content *content, uint64_t stretch, struct bits *blocks);
/* The first stretch from `stretch` on that may have any other, or NO_STRETCH. */
uint64_t content_next(struct content *content, uint64_t stretch);

/* Stores the sums as they are, so a damaged block stays so. Zeros become holes. */
int content_write(struct content *content, uint64_t first, size_t count, const uint8_t *data,
                  const struct block_sum *sums, struct error *err);
/* Frees the blocks' room. They read as zeros afterwards, or with `as_lost` not at all. */
int content_clear(struct content *content, uint64_t stretch, const struct bits *blocks,
                  bool as_lost, struct error *err);
/* After a failure, every later call fails. */
int content_sync(struct content *content, struct error *err);
/* For files that a killed server was writing: reads come from the disk from now on. */
int content_forget_cache(struct content *content, struct error *err);

#endif
