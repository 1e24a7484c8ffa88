/* Faults of the disks under a server that runs on. */
#include "integrity/summary.h"
#include "jbod.h"
#include "operator.h"
#include "os/dice.h"
#include "os/trace.h"
#include "steps.h"

#include <inttypes.h>

/* Pages. A member that loses both is as good as blank, which is another step. */
enum { FIRST_LABEL = 1, SECOND_LABEL, BITMAP };

static struct disk_health *disks_that(const char *ailment)
{
    struct jbod *jbod = any_jbod();
    TRACE("the disks of %s %s", jbod->process->name, ailment);
    suspect(jbod);
    return &jbod->host->disk;
}

static bool slow_down(void)
{
    if (cluster.plan.classic)
        return false;
    disks_that("are slow")->delay = any_scale(2 * MS, 100 * MS);
    return true;
}

static bool hang(void)
{
    disks_that("hang")->hung = true;
    return true;
}

static bool fill(void)
{
    if (cluster.plan.patient)
        return false;
    disks_that("are full")->full = true;
    return true;
}

/* As with a loose cable: every call fails for a while, and nothing is damaged. */
static bool unplug(void)
{
    if (cluster.plan.patient)
        return false;
    disks_that("fail")->failing = true;
    return true;
}

/* One sync fails and drops what it was to write. Later ones succeed. Like other damage, that needs
 * checksums: without them nothing shows that a page has gone back. */
static bool fail_sync(void)
{
    if (cluster.plan.patient || cluster.plan.sums_vary)
        return false;
    disks_that("will fail a sync")->next_sync_fails = true;
    return true;
}

/* Damage begins from a clean array, where it is known which copies are good. */
static struct jbod *damage_victim(void)
{
    if (cluster.plan.classic || cluster.plan.sums_vary)
        return NULL;
    operator_settle();
    if (one_in(3))
        jbods_await_settling();
    struct jbod *jbod;
    do
        jbod = any_jbod();
    while (!jbod->is_member);
    return jbod;
}

static void note_damage(struct jbod *jbod)
{
    suspect(jbod);
    jbod->troubled = false;
    jbod->damaged = cluster.newest->saw_damage = true;
}

/* Nothing could stand in for the label of an only copy. */
static uint64_t first_victim(void)
{
    return cluster.plan.copies == 1 ? cluster.data_offset : 0;
}

/* Only what is in use, since no scrub reaches the rest. */
static uint64_t end_of_victims(void)
{
    return cluster.data_offset + (cluster.plan.has_plain_layout ? cluster.mirror_size : PAGE);
}

/* Each page on one member at most, so that a mirror keeps a good copy of all. */
static bool spoil_pages(void (*spoil)(struct inode *image, uint64_t offset), const char *how)
{
    struct jbod *jbod = damage_victim();
    if (!jbod)
        return false;
    uint64_t pages = (end_of_victims() - first_victim()) / PAGE;
    bool hit_first_label = false;
    uint64_t stride = 1 + below(3);
    for (uint64_t page = below(pages), left = 1 + below(4); left && page < pages;
         page += stride, left--) {
        uint64_t offset = first_victim() + page * PAGE + below(PAGE);
        if (offset / PAGE == SECOND_LABEL && hit_first_label)
            continue;
        if (offset / PAGE == BITMAP && hit_first_label && !cluster.plan.level)
            continue; /* With all four gone, a raw JBOD is refused as a possible member. */
        hit_first_label |= offset / PAGE == FIRST_LABEL;
        struct jbod *other = any_jbod();
        if (other->is_member && offset >= cluster.data_offset + stride * PAGE && one_in(2))
            jbod = other;
        TRACE("byte %" PRIu64 " of %s %s", offset, jbod->process->name, how);
        struct inode *image = jbod_image(jbod, &offset);
        spoil(image, offset);
        note_damage(jbod);
    }
    return true;
}

static bool rot(void)
{
    return spoil_pages(inode_rot, "rots");
}

static bool break_sectors(void)
{
    return spoil_pages(inode_break_sector, "is on a bad sector");
}

static bool misplace_write(enum mischief mischief)
{
    struct jbod *jbod = damage_victim();
    if (!jbod)
        return false;
    uint64_t first = one_in(2) ? first_victim() : cluster.data_offset, end = end_of_victims();
    if (mischief == WRITE_GOES_ASTRAY && first < cluster.data_offset)
        first = (uint64_t)SECOND_LABEL * PAGE;
    uint64_t place = first + below((end - first) / PAGE) * (uint64_t)PAGE, offset = place;
    struct inode *image = jbod_image(jbod, &offset);
    uint64_t image_start = place - offset;
    image->mischief = mischief;
    image->victims_start = max_u64(first, image_start) - image_start;
    image->victims_end = min_u64(end - image_start, image->size);
    note_damage(jbod);
    return true;
}

static bool drop_write(void)
{
    return misplace_write(WRITE_IS_DROPPED);
}

static bool misdirect_write(void)
{
    return misplace_write(WRITE_GOES_ASTRAY);
}

/* The write is either the next one, or one that was synced long ago. */
static bool leave_hole(void)
{
    if (one_in(2))
        return misplace_write(WRITE_LEAVES_HOLE);
    return spoil_pages(inode_lose_page, "is in a page that becomes a hole");
}

/* The first page of entries covers 55 blocks, which is most of a JBOD here. */
static bool rot_sums(void)
{
    struct jbod *jbod = cluster.plan.copies > 1 ? damage_victim() : NULL;
    if (!jbod)
        return false;
    TRACE("the sums of %s rot", jbod->process->name);
    inode_rot(jbod_sums(jbod), PAGES_START + below(PAGE_BYTES));
    /* With a crash as well, it may lose both labels. */
    jbod->sums_are_damaged = jbod->may_hide_rot = jbod->was_replaced = jbod->was_added = true;
    note_damage(jbod);
    return true;
}

const struct step DISK_STEPS[] = {
    {"slow-disk", 3, slow_down},
    {"hung-disk", 3, hang},
    {"full-disk", 3, fill},
    {"failing-disk", 3, unplug},
    {"failed-sync", 3, fail_sync},
    {"rot", 3, rot},
    {"rot-sums", 1, rot_sums},
    {"bad-sector", 3, break_sectors},
    {"leave-hole", 2, leave_hole},
    {"drop-write", 2, drop_write},
    {"misdirect-write", 2, misdirect_write},
    {0},
};
