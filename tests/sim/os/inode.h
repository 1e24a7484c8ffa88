/* A sparse file's bytes, as the page cache has them and as the disk does. Sectors are atomic, and
 * reach the disk in any order until they are synced. */
#ifndef SIM_OS_INODE_H
#define SIM_OS_INODE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { SECTOR = 512, PAGE = 4096 };

struct inode {
    uint64_t number, size, durable_size;
    int64_t born, modified;
    bool is_directory;
    bool is_image; /* It holds a JBOD's bytes. */
    /* The next write of a page among the victims goes nowhere, or to another such page. */
    enum { WRITES_LAND, WRITE_IS_DROPPED, WRITE_GOES_ASTRAY } mischief;
    uint64_t victims_start, victims_end;
    const void *locker;
    size_t page_count;
    struct page **pages;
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
uint64_t inode_allocated_bytes(const struct inode *inode);
void inode_sync(struct inode *inode, uint64_t offset, uint64_t size);
/* Each unsynced sector survives with a chance of `eighths` in 8. */
void inode_lose_power(struct inode *inode, unsigned eighths);

/* Damage stays noted on its page, even if that is rewritten, until inode_forget_damage. */
void inode_note_damage(struct inode *inode, uint64_t offset);
bool inode_was_damaged(const struct inode *inode, uint64_t offset);
void inode_forget_damage(struct inode *inode);
void inode_rot(struct inode *inode, uint64_t offset);
/* The page cannot be read, or changed in part, until it is overwritten whole. */
void inode_break_sector(struct inode *inode, uint64_t offset);
bool inode_is_unreadable(const struct inode *inode, uint64_t offset, uint64_t size);

#endif
