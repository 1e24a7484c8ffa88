#include "attach/freeze_plan.h"

#include "util/thread.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static struct freeze_plan *map(int fd)
{
    void *plan = mmap(NULL, sizeof(struct freeze_plan), PROT_READ | PROT_WRITE,
                      MAP_SHARED | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
    return plan == MAP_FAILED ? NULL : plan;
}

/* The space is taken now, since a store into a hole on a full filesystem would be fatal. */
static int create_file(const char *path, int *fd, struct error *err)
{
    unlink(path);
    *fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (*fd >= 0 && !(errno = posix_fallocate(*fd, 0, sizeof(struct freeze_plan))))
        return 0;
    return FAIL_ERRNO(err, "cannot create %s", path);
}

int freeze_plan_create(const char *path, const struct devices *devices, struct freeze_plan **out,
                       struct error *err)
{
    int fd = -1, rc = path ? create_file(path, &fd, err) : 0;
    struct freeze_plan *plan = rc ? NULL : map(fd);
    if (fd >= 0)
        close(fd);
    if (!plan)
        return rc ? rc : FAIL_MEMORY(err);
    plan->nbdkit = process_identify(getpid());
    plan->devices = *devices;
    plan->deadline = now_ms() + SYNC_LIMIT_MS;
    *out = plan;
    return 0;
}

struct freeze_plan *freeze_plan_load(const char *path)
{
    int fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return NULL;
    struct stat status;
    struct freeze_plan *plan =
        !fstat(fd, &status) && status.st_size == sizeof *plan ? map(fd) : NULL;
    close(fd);
    return plan;
}

void freeze_plan_close(struct freeze_plan *plan)
{
    if (plan)
        munmap(plan, sizeof *plan);
}

bool freeze_plan_has(const struct freeze_plan *plan, enum frost frost)
{
    for (unsigned i = 0; i < plan->count; i++)
        if (plan->filesystems[i].frost == (int)frost)
            return true;
    return false;
}

/* One look at each, since it may pass from either state to the other meanwhile. */
bool freeze_plan_needs_thaw(const struct freeze_plan *plan)
{
    for (unsigned i = 0; i < plan->count; i++) {
        int frost = plan->filesystems[i].frost;
        if (frost == FROST_UNSURE || frost == FROST_OURS)
            return true;
    }
    return false;
}

bool freeze_plan_is_overdue(const struct freeze_plan *plan)
{
    return now_ms() >= plan->deadline + FREEZE_GRACE_MS;
}

bool freeze_plan_advance(struct freeze_plan *plan, enum freeze_stage from, enum freeze_stage to)
{
    int expected = (int)from;
    return atomic_compare_exchange_strong(&plan->stage, &expected, (int)to);
}

void freeze_plan_abandon(struct freeze_plan *plan)
{
    if (!freeze_plan_advance(plan, STAGE_PREPARING, STAGE_ABANDONED))
        freeze_plan_advance(plan, STAGE_FROZEN, STAGE_ABANDONED);
}
