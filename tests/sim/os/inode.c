#include "inode.h"

#include "dice.h"
#include "heap.h"
#include "scheduler.h"
#include "trace.h"
#include "util/bytes.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

enum { SECTORS = PAGE / SECTOR, MAX_PAGES = 16384 };

struct page {
    uint64_t offset;
    uint8_t dirty;   /* A bit for each sector. */
    uint8_t dropped; /* Likewise: clean, but a failed sync never stored it. */
    bool allocated, damaged, may_be_zeros, bad;
    uint8_t cached[SECTORS][SECTOR];
    uint8_t stored[SECTORS][SECTOR]; /* Valid where it is dirty or dropped. */
};

struct inode *inode_new(void)
{
    struct inode *inode = world_alloc(sizeof *inode);
    inode->identity = inode->number = dice_roll() >> 16;
    inode->born = inode->modified = now;
    return inode;
}

struct inode *inode_copy(const struct inode *inode)
{
    struct inode *copy = inode_new();
    copy->identity = inode->identity;
    copy->is_directory = inode->is_directory;
    copy->is_image = inode->is_image;
    copy->reserved = inode->reserved;
    copy->size = inode->size;
    copy->durable_size = inode->durable_size;
    copy->page_count = copy->page_capacity = inode->page_count;
    copy->pages = world_alloc(copy->page_count * sizeof(struct page *));
    for (size_t i = 0; i < copy->page_count; i++)
        *(copy->pages[i] = world_alloc_dirty(sizeof(struct page))) = *inode->pages[i];
    return copy;
}

/* The place in `pages` of the first that ends after `offset`. */
static size_t place_of(const struct inode *inode, uint64_t offset)
{
    size_t low = 0;
    for (size_t high = inode->page_count; low < high;) {
        size_t middle = (low + high) / 2;
        if (inode->pages[middle]->offset + PAGE <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Those that exist and overlap the range. */
#define EACH_PAGE(page, inode, start, end)                                                         \
    for (struct page **at_ = (inode)->pages + place_of(inode, start), *(page);                     \
         at_ < (inode)->pages + (inode)->page_count && ((page) = *at_)->offset < (end); at_++)

static struct page *page_at(const struct inode *inode, uint64_t offset)
{
    EACH_PAGE (page, inode, offset, offset + 1)
        return page;
    return NULL;
}

static struct page *make_page(struct inode *inode, uint64_t offset)
{
    struct page *page = page_at(inode, offset);
    if (page)
        return page;
    if (inode->page_count == MAX_PAGES)
        violation("a file has more than %d pages", MAX_PAGES);
    if (inode->page_count == inode->page_capacity) {
        inode->page_capacity = 2 * inode->page_count + 8;
        struct page **pages = world_alloc_dirty(inode->page_capacity * sizeof(struct page *));
        for (size_t i = 0; i < inode->page_count; i++)
            pages[i] = inode->pages[i];
        inode->pages = pages;
    }
    page = memset(world_alloc_dirty(sizeof *page), 0, offsetof(struct page, stored));
    page->offset = round_down(offset, PAGE);
    size_t place = place_of(inode, offset);
    memmove(inode->pages + place + 1, inode->pages + place,
            (inode->page_count++ - place) * sizeof(struct page *));
    return inode->pages[place] = page;
}

static size_t within_page(uint64_t offset, uint64_t end)
{
    return min_u64(end - offset, PAGE - offset % PAGE);
}

void inode_read(const struct inode *inode, uint64_t offset, size_t size, void *bytes)
{
    for (uint64_t at = offset, part; at < offset + size; at += part) {
        const struct page *page = page_at(inode, at);
        uint8_t *out = (uint8_t *)bytes + (at - offset);
        part = within_page(at, offset + size);
        if (page)
            memcpy(out, (const uint8_t *)page->cached + at % PAGE, part);
        else
            memset(out, 0, part);
    }
}

static unsigned sectors_of(uint64_t offset, size_t size)
{
    return (1U << divide_up(offset % PAGE + size, SECTOR)) - (1U << offset % PAGE / SECTOR);
}

/* The kernel may have written back what is being replaced, so any version can survive. */
static void change(struct page *page, uint64_t offset, size_t size, const void *bytes)
{
    page->dirty |= page->dropped; /* The kernel writes back whole pages. */
    page->dropped = 0;
    unsigned touched = sectors_of(offset, size);
    unsigned on_disk = touched & (page->dirty && one_in(4) ? ~0U : ~(unsigned)page->dirty);
    for (unsigned sector = 0; sector < SECTORS; sector++)
        if (on_disk >> sector & 1)
            memcpy(page->stored[sector], page->cached[sector], SECTOR);
    page->dirty |= touched;
    page->bad &= size < PAGE;
    if (bytes)
        memcpy((uint8_t *)page->cached + offset % PAGE, bytes, size);
    else
        memset((uint8_t *)page->cached + offset % PAGE, 0, size);
}

void inode_write(struct inode *inode, uint64_t offset, size_t size, const void *bytes)
{
    for (uint64_t at = offset, part; at < offset + size; at += part) {
        struct page *page = make_page(inode, at);
        part = within_page(at, offset + size);
        change(page, at, part, bytes ? (const uint8_t *)bytes + (at - offset) : NULL);
        page->allocated = true;
    }
    inode->size = max_u64(inode->size, offset + size);
    inode->modified = now;
}

void inode_allocate(struct inode *inode, uint64_t offset, uint64_t size, bool extends)
{
    for (uint64_t at = round_down(offset, PAGE); at < offset + size; at += PAGE)
        make_page(inode, at)->allocated = true;
    if (extends)
        inode->size = max_u64(inode->size, offset + size);
}

void inode_punch(struct inode *inode, uint64_t offset, uint64_t size)
{
    EACH_PAGE (page, inode, offset, offset + size) {
        uint64_t at = max_u64(offset, page->offset), part = within_page(at, offset + size);
        if (!page->allocated)
            continue;
        change(page, at, part, NULL);
        page->allocated = part < PAGE;
    }
    inode->modified = now;
}

void inode_resize(struct inode *inode, uint64_t size)
{
    if (size < inode->size)
        inode_punch(inode, size, inode->size - size);
    inode->reserved = min_u64(inode->reserved, size);
    inode->size = size;
    inode->modified = now;
}

bool inode_has_data(const struct inode *inode, uint64_t offset)
{
    const struct page *page = page_at(inode, offset);
    return page && page->allocated;
}

uint64_t inode_next_data(const struct inode *inode, uint64_t offset)
{
    EACH_PAGE (page, inode, offset, inode->size)
        if (page->allocated)
            return max_u64(offset, page->offset);
    return max_u64(offset, inode->size);
}

bool inode_is_dirty(const struct inode *inode, uint64_t offset)
{
    EACH_PAGE (page, inode, offset, inode->size)
        if (page->dirty)
            return true;
    return false;
}

uint64_t inode_allocated_bytes(const struct inode *inode)
{
    uint64_t bytes = inode->reserved;
    for (size_t i = 0; i < inode->page_count; i++)
        if (inode->pages[i]->allocated)
            bytes += PAGE;
    return bytes;
}

void inode_sync(struct inode *inode, uint64_t offset, uint64_t size)
{
    EACH_PAGE (page, inode, offset, offset + size) {
        uint64_t at = max_u64(offset, page->offset);
        page->dirty &= ~sectors_of(at, within_page(at, offset + size));
    }
    inode->durable_size = inode->size;
}

static void evict(struct page *page)
{
    for (unsigned sector = 0; sector < SECTORS; sector++)
        if (page->dropped >> sector & 1)
            memcpy(page->cached[sector], page->stored[sector], SECTOR);
    page->allocated |= page->dropped != 0;
    page->dropped = 0;
}

bool inode_fail_sync(struct inode *inode, uint64_t offset, uint64_t size)
{
    bool any = false;
    EACH_PAGE (page, inode, offset, offset + size) {
        if (!page->dirty || (any && one_in(3)))
            continue;
        page->dropped = page->dirty;
        page->dirty = 0;
        any = true;
    }
    inode->errors += any;
    return any;
}

void inode_evict_some(struct inode *inode, uint64_t offset, uint64_t size)
{
    for (uint64_t at = round_down(offset, PAGE); inode->errors && at < offset + size; at += PAGE) {
        struct page *page = page_at(inode, at);
        if (page && page->dropped && one_in(3)) {
            TRACE("the kernel evicts the page at %" PRIu64 ", which it never stored", at);
            evict(page);
        }
    }
}

void inode_evict_all(struct inode *inode)
{
    for (size_t i = 0; i < inode->page_count; i++)
        evict(inode->pages[i]);
}

void inode_lose_power(struct inode *inode, unsigned eighths)
{
    inode_evict_all(inode);
    for (size_t i = 0; i < inode->page_count; i++) {
        struct page *page = inode->pages[i];
        if (!page->dirty)
            continue;
        for (unsigned sector = 0; sector < SECTORS; sector++) {
            if (!(page->dirty >> sector & 1) || below(8) < eighths)
                continue;
            memcpy(page->cached[sector], page->stored[sector], SECTOR);
            page->allocated = true;
        }
        page->dirty = 0;
    }
    if (inode->size != inode->durable_size && below(8) >= eighths)
        inode_resize(inode, inode->durable_size);
    inode_sync(inode, 0, INT64_MAX);
}

void inode_note_damage(struct inode *inode, uint64_t offset)
{
    struct page *page = make_page(inode, offset);
    page->damaged = true;
    page->may_be_zeros |= is_all_zero(page->cached, PAGE);
}

void inode_note_zeros(struct inode *inode, uint64_t offset)
{
    make_page(inode, offset)->may_be_zeros = true;
}

bool inode_may_be_zeros(const struct inode *inode, uint64_t offset)
{
    const struct page *page = page_at(inode, offset);
    return page && page->may_be_zeros;
}

void inode_note_attempt(struct inode *inode, uint64_t offset, uint64_t size)
{
    uint64_t end = min_u64(divide_up(offset + size, PAGE), MAX_WATCHED_PAGES);
    for (uint64_t page = offset / PAGE; page < end; page++)
        inode->attempts[page] = now;
}

int64_t inode_last_attempt(const struct inode *inode, uint64_t offset)
{
    assert(offset / PAGE < MAX_WATCHED_PAGES);
    return inode->attempts[offset / PAGE];
}

bool inode_was_damaged(const struct inode *inode, uint64_t offset)
{
    const struct page *page = page_at(inode, offset);
    return page && page->damaged;
}

void inode_forget_damage(struct inode *inode)
{
    for (size_t i = 0; i < inode->page_count; i++)
        inode->pages[i]->damaged = inode->pages[i]->may_be_zeros = false;
}

void inode_rot(struct inode *inode, uint64_t offset)
{
    struct page *page = make_page(inode, offset);
    inode_note_damage(inode, offset);
    uint8_t bit = (uint8_t)(1 << below(8));
    page->cached[offset % PAGE / SECTOR][offset % SECTOR] ^= bit;
    page->stored[offset % PAGE / SECTOR][offset % SECTOR] ^= bit;
    page->allocated = true;
}

void inode_lose_page(struct inode *inode, uint64_t offset)
{
    struct page *page = make_page(inode, offset);
    inode_note_damage(inode, offset);
    memset(page->cached, 0, PAGE);
    page->dirty = page->dropped = 0;
    page->allocated = page->bad = false;
}

void inode_break_sector(struct inode *inode, uint64_t offset)
{
    struct page *page = make_page(inode, offset);
    inode_note_damage(inode, offset);
    page->allocated = page->bad = true;
}

bool inode_is_unreadable(const struct inode *inode, uint64_t offset, uint64_t size)
{
    for (uint64_t at = round_down(offset, PAGE); at < offset + size; at += PAGE)
        if (page_at(inode, at) && page_at(inode, at)->bad)
            return true;
    return false;
}
