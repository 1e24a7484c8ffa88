/* Preloaded into the supervisor, this stops it just before it gives the kernel a new size. */
#include <dlfcn.h>
#include <linux/nbd-netlink.h>
#include <signal.h>
#include <stdint.h>

int nla_put_u64(void *message, int type, uint64_t value);

int nla_put_u64(void *message, int type, uint64_t value)
{
    static int sizes; /* The first is that of the attach. */
    if (type == NBD_ATTR_SIZE_BYTES && ++sizes > 1)
        raise(SIGSTOP);
    int (*real)(void *, int, uint64_t) = dlsym(RTLD_NEXT, "nla_put_u64");
    return real(message, type, value);
}
