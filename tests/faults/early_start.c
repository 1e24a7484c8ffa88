/* Starts a preloaded sanitizer before any other library's constructor. Otherwise the first
 * allocation starts it inside p11-kit's newlocale, and that leaves glibc's locale lock broken. */
#include <stdlib.h>

__attribute__((constructor)) static void allocate_once(void)
{
    void *volatile memory = malloc(1);
    free(memory);
}
