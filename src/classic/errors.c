/* Why the last call failed. */
#include "classic/jbod.h"

jbod_error_t jbod_error;

const char *jbod_error_string(int error)
{
    static const char *const TEXTS[JBOD_NUM_ERRNOS] = {
        [JBOD_NO_ERROR] = "no error",
        [JBOD_UNMOUNTED] = "the JBOD is not mounted",
        [JBOD_ALREADY_MOUNTED] = "the JBOD is already mounted",
        [JBOD_ALREADY_UNMOUNTED] = "the JBOD is already unmounted",
        [JBOD_CACHELOAD_FAIL] = "the cache cannot be set up",
        [JBOD_CACHEWRITE_FAIL] = "the cache cannot be written back",
        [JBOD_BAD_CMD] = "unknown command",
        [JBOD_BAD_DISK_NUM] = "no such disk",
        [JBOD_BAD_BLOCK_NUM] = "no such block",
        [JBOD_BAD_READ] = "the read is not possible",
        [JBOD_BAD_WRITE] = "the write is not possible",
        [JBOD_WRITE_PERMISSION_ALREADY_GRANTED] = "write permission is already granted",
        [JBOD_WRITE_PERMISSION_ALREADY_REVOKED] = "write permission is not granted",
        [JBOD_NO_CONNECTION] = "there is no working connection to the JBOD",
    };
    return error >= 0 && error < JBOD_NUM_ERRNOS ? TEXTS[error] : "unknown error";
}
