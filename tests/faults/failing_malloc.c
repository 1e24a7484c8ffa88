/* Fails every Nth allocation that our own code makes, where N is the switch "malloc". Those of
 * nbdkit and the libraries succeed, since their handling is not under test. */
#include "shim.h"

#include <errno.h>
#include <stdatomic.h>

/* dlsym allocates, so it cannot find these. */
void *glibc_malloc(size_t size) __asm__("__libc_malloc");
void *glibc_calloc(size_t count, size_t size) __asm__("__libc_calloc");
void *glibc_realloc(void *old, size_t size) __asm__("__libc_realloc");
void *glibc_memalign(size_t alignment, size_t size) __asm__("__libc_memalign");

static bool fails(const void *caller)
{
    static atomic_uint calls;
    int saved = errno;
    unsigned period = (unsigned)shim_switch("malloc");
    Dl_info object;
    bool failing = period && dladdr(caller, &object) &&
                   strncmp(basename(object.dli_fname), "jbod", 4) == 0 && ++calls % period == 0;
    errno = failing ? ENOMEM : saved;
    return failing;
}

EXPORTED void *malloc(size_t size)
{
    return fails(__builtin_return_address(0)) ? NULL : glibc_malloc(size);
}

EXPORTED void *calloc(size_t count, size_t size)
{
    return fails(__builtin_return_address(0)) ? NULL : glibc_calloc(count, size);
}

EXPORTED void *realloc(void *old, size_t size)
{
    return fails(__builtin_return_address(0)) ? NULL : glibc_realloc(old, size);
}

EXPORTED void *aligned_alloc(size_t alignment, size_t size)
{
    return fails(__builtin_return_address(0)) ? NULL : glibc_memalign(alignment, size);
}
