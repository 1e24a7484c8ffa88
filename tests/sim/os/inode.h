/* A sparse file's bytes, as the page cache has them and as the disk does. Sectors are atomic, and
 * reach the disk in any order until they are synced. */
#ifndef SIM_OS_INODE_H
#define SIM_OS_INODE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SECTOR = 512,
    PAGE = 4096,
    MAX_WATCHED_PAGES = 64 /* An image that can be damaged has no more. */
};

/* What becomes of the next write of a page between `victims_start` and `victims_end`. */
enum mischief {
    WRITES_LAND,
    WRITE_IS_DROPPED,
    WRITE_GOES_ASTRAY, /* To another such page. */
    WRITE_LEAVES_HOLE,
};

struct inode {
    uint64_t number, size, durable_size;
    uint64_t identity; /* Unlike `number`, a copy has the same. */
    int64_t born, modified;
    bool is_directory;
    bool is_image; /* It holds a JBOD's bytes. */
    enum mischief mischief;
    uint64_t victims_start, victims_end;
    unsigned errors; /* Counts failed syncs, as Linux's errseq_t does. */
    const void *locker;
    int64_t attempts[MAX_WATCHED_PAGES];
    uint64_t reserved; /* Room that it holds without having pages. */
    size_t page_count, page_capacity;
    struct page **pages; /* In order. */
};

struct inode *inode_new(void);
struct inode *inode_copy(const struct inode *inode);
void inode_read(const struct inode *inode, uint64_t offset, size_t size, void *bytes);
/* NULL writes zeros. */
void inode_write(struct inode *inode, uint64_t offset, size_t size, const void *bytes);
void inode_allocate(struct inode *inode, uint64_t offset, uint64_t size, bool extends);
void inode_punch(struct inode *inode, uint64_t offset, uint64_t size);
void inode_resize(struct inode *inode, uint64_t size);
bool inode_has_data(const struct inode *inode, uint64_t offset);
/* Gives at least the size if there is none. */
uint64_t inode_next_data(const struct inode *inode, uint64_t offset);
/* Whether anything from `offset` on has not been synced. */
bool inode_is_dirty(const struct inode *inode, uint64_t offset);
uint64_t inode_allocated_bytes(const struct inode *inode);
void inode_sync(struct inode *inode, uint64_t offset, uint64_t size);
/* Fails to write back some of the range's dirty pages, and returns false if there are none. As on
 * Linux, they become clean, and keep their new bytes only until the kernel evicts them. */
bool inode_fail_sync(struct inode *inode, uint64_t offset, uint64_t size);
/* Evicts some of the range's pages that a failed sync left. */
void inode_evict_some(struct inode *inode, uint64_t offset, uint64_t size);
void inode_evict_all(struct inode *inode);
/* Each unsynced sector survives with a chance of `eighths` in 8. */
void inode_lose_power(struct inode *inode, unsigned eighths);

/* Damage stays noted on its page, even if that is rewritten, until inode_forget_damage. */
void inode_note_damage(struct inode *inode, uint64_t offset);
bool inode_was_damaged(const struct inode *inode, uint64_t offset);
/* Whether a damaged page may have the sum of zeros: it held only zeros, or was meant to. */
void inode_note_zeros(struct inode *inode, uint64_t offset);
bool inode_may_be_zeros(const struct inode *inode, uint64_t offset);
/* When a program last tried to change the page; 0 if it never has. */
void inode_note_attempt(struct inode *inode, uint64_t offset, uint64_t size);
int64_t inode_last_attempt(const struct inode *inode, uint64_t offset);
void inode_forget_damage(struct inode *inode);
void inode_rot(struct inode *inode, uint64_t offset);
/* The page becomes a hole, on the disk too. */
void inode_lose_page(struct inode *inode, uint64_t offset);
/* The page cannot be read, or changed in part, until it is overwritten whole. */
void inode_break_sector(struct inode *inode, uint64_t offset);
bool inode_is_unreadable(const struct inode *inode, uint64_t offset, uint64_t size);

#endif
