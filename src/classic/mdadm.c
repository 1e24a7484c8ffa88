#include "classic/mdadm.h"

#include "classic/session.h"
#include "link/classic.h"
#include "util/numbers.h"

enum { MAX_TRANSFER = 1024 };

int mdadm_mount(void)
{
    return session_command(COMMAND_MOUNT, 0, 0, NULL) ? -1 : 1;
}

int mdadm_unmount(void)
{
    return session_command(COMMAND_UNMOUNT, 0, 0, NULL) ? -1 : 1;
}

static bool has_permission_commands(const struct endpoint *endpoint)
{
    return endpoint->dialect.framing == FRAMING_INFO5;
}

/* The program's own calls decide the result. The server may lack these commands, or still have the
 * state that an earlier client left. */
static int set_permission(enum belief wanted, enum command command, jbod_error_t if_repeated)
{
    struct endpoint *endpoint = session_endpoint();
    if (session_clean_cache())
        return -1;
    if (endpoint->permitted == wanted)
        return session_refuse(if_repeated);
    if (has_permission_commands(endpoint) && session_command(command, 0, 0, NULL) &&
        jbod_error != if_repeated)
        return -1;
    endpoint->permitted = wanted;
    return 1;
}

int mdadm_write_permission(void)
{
    return set_permission(BELIEF_YES, COMMAND_WRITE_PERMISSION,
                          JBOD_WRITE_PERMISSION_ALREADY_GRANTED);
}

int mdadm_revoke_write_permission(void)
{
    return set_permission(BELIEF_NO, COMMAND_REVOKE_WRITE_PERMISSION,
                          JBOD_WRITE_PERMISSION_ALREADY_REVOKED);
}

static int check_mounted(struct endpoint *endpoint)
{
    if (endpoint->mounted == BELIEF_NONE) {
        bool mounted;
        if (classic_link_is_mounted(endpoint->link, &mounted, &classic.failure))
            return session_fail(JBOD_NO_CONNECTION);
        endpoint->mounted = mounted ? BELIEF_YES : BELIEF_NO;
    }
    return endpoint->mounted == BELIEF_YES ? 0 : session_refuse(JBOD_UNMOUNTED);
}

static int check_transfer(uint32_t addr, uint32_t len, const uint8_t *buf, jbod_error_t error)
{
    struct endpoint *endpoint = session_endpoint();
    if (check_mounted(endpoint))
        return -1;
    bool permitted = endpoint->permitted == BELIEF_YES ||
                     (endpoint->permitted == BELIEF_NONE && !has_permission_commands(endpoint));
    const char *problem = NULL;
    if (len > MAX_TRANSFER)
        problem = "a transfer is limited to 1024 bytes";
    else if (len && !range_fits(addr, len, CLASSIC_SIZE))
        problem = "the transfer passes the last address, 1048575";
    else if (len && !buf)
        problem = "the buffer is NULL";
    else if (error == JBOD_BAD_WRITE && !permitted)
        problem = "write permission is not granted";
    if (!problem)
        return 0;
    error_set(&classic.failure, EINVAL, "%s", problem);
    return session_fail(error);
}

int mdadm_read(uint32_t addr, uint32_t len, uint8_t *buf)
{
    if (check_transfer(addr, len, buf, JBOD_BAD_READ))
        return -1;
    if (len && mdadm_device_read(&classic.device, addr, len, buf, &classic.failure))
        return session_fail(JBOD_BAD_READ);
    return (int)len;
}

int mdadm_write(uint32_t addr, uint32_t len, const uint8_t *buf)
{
    if (check_transfer(addr, len, buf, JBOD_BAD_WRITE))
        return -1;
    if (len && mdadm_device_write(&classic.device, addr, len, buf, false, &classic.failure))
        return session_fail(JBOD_BAD_WRITE);
    return (int)len;
}
