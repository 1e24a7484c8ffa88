#include "attach/probe.h"

#include "attach/kernel.h"
#include "util/thread.h"

#include <fcntl.h>
#include <stdalign.h>
#include <stdlib.h>
#include <unistd.h>

/* Opening can wait too, behind a user who is closing the device. */
enum { OPEN_MS = 1000, READ_MS = 100, PAGE = 4096 };

struct probe {
    int index;
    atomic_bool is_open, has_failed;
    atomic_int holders; /* The caller and the thread. The last to let go frees it. */
};

static void release(struct probe *probe)
{
    if (--probe->holders == 0)
        free(probe);
}

/* A device that nothing had open has lost its size as well. */
static bool read_fails(int fd)
{
    alignas(PAGE) char sector[SECTOR_SIZE];
    ssize_t got = pread(fd, sector, sizeof sector, 0);
    return got == 0 || (got < 0 && errno == EIO);
}

static void *read_device(void *argument)
{
    struct probe *probe = argument;
    int fd = open(device_path(probe->index).text, O_RDONLY | O_DIRECT | O_CLOEXEC);
    probe->is_open = true;
    if (fd >= 0) {
        /* The first error may be left over from someone's earlier write. */
        if (read_fails(fd))
            probe->has_failed = read_fails(fd);
        close(fd);
    }
    release(probe);
    return NULL;
}

static bool becomes_true(const atomic_bool *flag, int64_t patience_ms)
{
    for (int64_t deadline = now_ms() + patience_ms; !*flag && now_ms() < deadline;)
        sleep_ms(2);
    return *flag;
}

bool probe_is_disconnected(int index)
{
    struct probe *probe = malloc(sizeof *probe);
    if (!probe)
        return false;
    *probe = (struct probe){.index = index, .holders = 2};
    pthread_t thread;
    struct error ignored;
    if (thread_start(&thread, read_device, probe, &ignored)) {
        free(probe);
        return false;
    }
    pthread_detach(thread);
    bool has_failed =
        becomes_true(&probe->is_open, OPEN_MS) && becomes_true(&probe->has_failed, READ_MS);
    release(probe);
    return has_failed;
}
