/* Memory, random numbers, and what a process knows about itself. */
#include "dice.h"
#include "heap.h"
#include "libc.h"
#include "process.h"
#include "trace.h"

#include <string.h>
#include <sys/mman.h>

/* Filling the start of a block shows most uses of new or freed memory, and costs little. */
enum { FILLED = 1024, NEW_BYTE = 0xa5, FREED_BYTE = 0xdd };

static bool is_short_of_memory(void)
{
    if (!self->process->allocation_odds || !one_in(self->process->allocation_odds))
        return false;
    errno = ENOMEM;
    return true;
}

void *own_alloc(size_t size)
{
    return heap_alloc(&self->process->memory, size, ANY_ALIGNMENT);
}

void *sim_aligned_alloc(size_t alignment, size_t size)
{
    if (is_short_of_memory())
        return NULL;
    return memset(heap_alloc(&self->process->memory, size, alignment), NEW_BYTE,
                  min_u64(size, FILLED));
}

void *sim_malloc(size_t size)
{
    return sim_aligned_alloc(ANY_ALIGNMENT, size);
}

void *sim_calloc(size_t count, size_t size)
{
    return is_short_of_memory() ? NULL : memset(own_alloc(count * size), 0, count * size);
}

void sim_free(void *bytes)
{
    if (bytes)
        heap_free(memset(bytes, FREED_BYTE, min_u64(heap_size(bytes), FILLED)));
}

void *sim_realloc(void *old, size_t size)
{
    void *bytes = sim_malloc(size);
    if (!bytes)
        return NULL;
    if (old)
        memcpy(bytes, old, min_u64(size, heap_size(old)));
    sim_free(old);
    return bytes;
}

void *sim_mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset)
{
    (void)address, (void)protection, (void)flags, (void)offset;
    if (fd >= 0)
        violation("a mapped file is not simulated");
    void *bytes = sim_calloc(1, size);
    return bytes ? bytes : MAP_FAILED;
}

int sim_munmap(void *bytes, size_t size)
{
    (void)size;
    sim_free(bytes);
    return 0;
}

int sim_madvise(void *bytes, size_t size, int advice)
{
    if (advice == MADV_DONTNEED)
        memset(bytes, 0, size);
    return 0;
}

int sim_malloc_trim(size_t kept)
{
    (void)kept;
    return 0;
}

char *sim_strdup(const char *text)
{
    size_t size = strlen(text) + 1;
    char *copy = sim_malloc(size);
    return copy ? memcpy(copy, text, size) : NULL;
}

/* An id ends with the pid of whoever drew it, which tells which command made a volume. */
int sim_gnutls_rnd(int level, void *bytes, size_t size)
{
    (void)level;
    dice_fill(bytes, size);
    if (size == sizeof(struct id))
        memcpy((char *)bytes + size - sizeof(int), &self->process->pid, sizeof(int));
    return 0;
}

int pid_that_drew(const struct id *id)
{
    int pid;
    memcpy(&pid, id->bytes + sizeof *id - sizeof pid, sizeof pid);
    return pid;
}

int sim_getpid(void)
{
    return self->process->pid;
}

int sim_gethostname(char *name, size_t size)
{
    snprintf(name, size, "host%d", self->process->host->number);
    return 0;
}

void sim___assert_fail(const char *claim, const char *file, unsigned line, const char *function)
{
    violation("%s:%u: %s: the assertion %s failed", file, line, function, claim);
}

/* interpose sends here every call that is neither replaced nor listed in pure-calls. */
void unreplaced_call(const char *name)
{
    violation("the product called %s, which tests/sim neither replaces nor lists as pure", name);
}
