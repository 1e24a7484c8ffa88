/* A program as the course would write it: only the classic interface, found by pkg-config.
 * With a port it uses the server there, and otherwise the JBOD in this process. */
#include <cache.h>
#include <jbod.h>
#include <mdadm.h>
#include <net.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void require(bool succeeded, const char *step)
{
    if (succeeded)
        return;
    fprintf(stderr, "%s failed: %s\n", step, jbod_error_string((int)jbod_error));
    exit(EXIT_FAILURE);
}

int main(int argc, char **argv)
{
    static const uint8_t text[] = "across two disks";
    const uint32_t address = JBOD_DISK_SIZE - 7;
    uint8_t found[sizeof text] = {0};
    if (argc > 1)
        require(jbod_connect(JBOD_SERVER, (uint16_t)strtoul(argv[1], NULL, 10)), "connect");
    require(mdadm_mount() == 1, "mount");
    require(mdadm_mount() == -1 && jbod_error == JBOD_ALREADY_MOUNTED, "refusing a second mount");
    require(mdadm_write_permission() == 1, "permission");
    require(cache_create(16) == 1, "cache_create");
    require(mdadm_write(address, sizeof text, text) == sizeof text, "write");
    require(cache_destroy() == 1, "cache_destroy");
    require(mdadm_read(address, sizeof found, found) == sizeof found, "read");
    require(memcmp(found, text, sizeof text) == 0, "comparison");
    require(mdadm_unmount() == 1, "unmount");
    jbod_disconnect();
    puts((const char *)found);
    return EXIT_SUCCESS;
}
