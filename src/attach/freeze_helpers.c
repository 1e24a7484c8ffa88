#include "attach/freeze_helpers.h"

#include "util/thread.h"

#include <linux/capability.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { GUARD_POLL_MS = 100, CLEAR_UP_MS = 3000 };

int freeze_check_possible(struct error *err)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3] = {0};
    if (syscall(SYS_capget, &header, held) ||
        !(held[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective & CAP_TO_MASK(CAP_SYS_ADMIN)))
        return FAIL(err, EPERM, "nbdkit does not run as root");
    if (syscall(SYS_close_range, ~0U, ~0U, 0) || !process_is_alive(process_identify(getpid())))
        return FAIL(err, ENOSYS, "that needs Linux 5.9 or later");
    return 0;
}

static int start(void (*run)(struct freeze_plan *plan), struct freeze_plan *plan,
                 struct process *child, struct error *err)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pid_t pid = fork();
    if (pid == 0) {
        /* nbdkit's sockets must close when it dies, or its claim would outlast it. */
        syscall(SYS_close_range, 0, ~0U, 0);
        setsid();
        prctl(PR_SET_NAME, "jbod-freeze");
        run(plan);
        _exit(0);
    }
    int rc = pid < 0 ? FAIL_ERRNO(err, "cannot fork") : 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!rc)
        *child = (struct process){pid, process_identify(pid).started};
    return rc;
}

static const struct filesystem *find(const struct filesystems *open, dev_t id)
{
    for (const struct filesystem *item = open->items; item < open->items + open->count; item++)
        if (item->id == id && item->fd >= 0)
            return item;
    return NULL;
}

static void thaw_ours(struct freeze_plan *plan, const struct filesystems *open)
{
    freeze_plan_abandon(plan);
    for (unsigned i = plan->count; i--;) {
        atomic_int *frost = &plan->filesystems[i].frost;
        int before = *frost;
        if (before != FROST_OURS && before != FROST_UNSURE)
            continue;
        const struct filesystem *item = find(open, plan->filesystems[i].id);
        *frost = FROST_UNSURE;
        int rc = item && ioctl(item->fd, FITHAW, 0) ? errno : 0;
        if (!item)
            error_set(&plan->remark, ENOENT, "a filesystem was unmounted while it was frozen");
        else if (rc && rc != EINVAL)
            error_set(&plan->remark, rc, "the kernel refuses to thaw %s: %s", item->place,
                      strerror(rc));
        if (rc == EINVAL && before == FROST_OURS)
            plan->was_thawed_by_others = true;
        *frost = FROST_NONE;
    }
}

/* Returns an errno value. */
static int freeze_one(const struct filesystem *item, atomic_int *frost)
{
    *frost = FROST_UNSURE;
    int rc = ioctl(item->fd, FIFREEZE, 0) ? errno : 0;
    *frost = !rc ? FROST_OURS : rc == EBUSY ? FROST_THEIRS : FROST_NONE;
    return rc;
}

/* Only another freeze can tell whether theirs has lasted. */
static void check_theirs(struct freeze_plan *plan, const struct filesystems *open)
{
    for (unsigned i = 0; i < plan->count; i++) {
        atomic_int *frost = &plan->filesystems[i].frost;
        if (*frost != FROST_THEIRS)
            continue;
        if (freeze_one(&open->items[i], frost) == EBUSY)
            *frost = FROST_NONE;
        else
            plan->was_thawed_by_others = true;
    }
}

static bool is_wanted(const struct freeze_plan *plan)
{
    return plan->stage <= STAGE_FROZEN && now_ms() < plan->deadline &&
           process_is_alive(plan->nbdkit);
}

static int freeze_all(struct freeze_plan *plan, const struct filesystems *open, struct error *err)
{
    for (unsigned i = 0; i < plan->count && is_wanted(plan); i++) {
        const struct filesystem *item = &open->items[i];
        int rc = freeze_one(item, &plan->filesystems[i].frost);
        if (rc == EOPNOTSUPP)
            error_set(&plan->remark, rc, "%s is of a type that cannot be frozen, so it was synced",
                      item->place);
        else if (rc && rc != EBUSY)
            return FAIL(err, rc, "%s: %s", item->place, strerror(rc));
    }
    return is_wanted(plan)
               ? 0
               : FAIL(err, ETIMEDOUT, "it took over %d seconds", FREEZE_LIMIT_MS / 1000);
}

/* What is written now need not be written while the writers wait. */
static int open_and_sync(struct freeze_plan *plan, struct filesystems *open, struct error *err)
{
    if (mounts_open(&plan->devices, open, err))
        return err->code;
    for (unsigned i = 0; i < open->count; i++) {
        const struct filesystem *item = &open->items[i];
        if (item->fd < 0)
            return FAIL(err, item->failure, "%s: %s", item->place,
                        item->failure == EXDEV ? "another mount covers it"
                                               : strerror(item->failure));
        plan->filesystems[i].id = item->id;
        syncfs(item->fd);
    }
    plan->count = (unsigned)open->count;
    return 0;
}

/* It has the freezer's descriptors, which work even after a lazy unmount. */
static void guard(struct freeze_plan *plan, const struct filesystems *open)
{
    setsid();
    while (!process_await(plan->freezer, now_ms() + GUARD_POLL_MS))
        if (freeze_plan_is_overdue(plan))
            process_signal(plan->freezer, SIGKILL);
    thaw_ours(plan, open);
}

static void run_freezer(struct freeze_plan *plan)
{
    struct filesystems open;
    plan->freezer = process_identify(getpid());
    if (open_and_sync(plan, &open, &plan->trouble))
        return;
    if (!open.count) {
        freeze_plan_advance(plan, STAGE_PREPARING, STAGE_RELEASED);
        return;
    }
    pid_t pid = fork();
    if (pid < 0) {
        error_set_errno(&plan->trouble, "cannot fork");
        return;
    }
    if (pid == 0) {
        guard(plan, &open);
        return;
    }
    plan->guard = process_identify(pid);
    plan->deadline = now_ms() + FREEZE_LIMIT_MS;
    if (!freeze_all(plan, &open, &plan->trouble) &&
        freeze_plan_advance(plan, STAGE_PREPARING, STAGE_FROZEN))
        while (is_wanted(plan))
            sleep_ms(FREEZE_POLL_MS);
    if (plan->stage == STAGE_RELEASED)
        check_theirs(plan, &open);
    thaw_ours(plan, &open);
    kill(pid, SIGKILL);
    waitpid(pid, NULL, 0);
}

int freeze_start_freezer(struct freeze_plan *plan, struct process *child, struct error *err)
{
    return start(run_freezer, plan, child, err);
}

bool freeze_urge_helpers(const struct freeze_plan *plan)
{
    process_signal(plan->freezer, SIGKILL);
    process_signal(plan->guard, SIGCONT);
    return !process_is_alive(plan->freezer) && !process_is_alive(plan->guard);
}

static void run_rescuer(struct freeze_plan *plan)
{
    struct filesystems open;
    struct error ignored; /* What it has found by then is thawed all the same. */
    while (!freeze_urge_helpers(plan))
        sleep_ms(GUARD_POLL_MS);
    plan->guard = process_identify(getpid());
    mounts_open(&plan->devices, &open, &ignored);
    thaw_ours(plan, &open);
}

int freeze_start_rescuer(struct freeze_plan *plan, struct process *child, struct error *err)
{
    return start(run_rescuer, plan, child, err);
}

void freeze_clear_up(const char *path)
{
    struct freeze_plan *plan = freeze_plan_load(path);
    struct process rescuer = {0};
    struct error ignored;
    if (plan && freeze_plan_needs_thaw(plan) && !freeze_start_rescuer(plan, &rescuer, &ignored))
        process_await(rescuer, now_ms() + CLEAR_UP_MS);
    process_collect(&rescuer);
    freeze_plan_close(plan);
}
