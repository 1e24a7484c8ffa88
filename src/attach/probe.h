/* Finds out by a read whether a device has been disconnected.
 *
 * Before Linux 6.1.129 and 6.12.13, a device that is disconnected while it is open looks connected,
 * and accepts a new socket. It would come back to life after its writes had failed. But every
 * kernel fails a read of such a device at once, while one that only lacks a socket holds it back.
 */
#ifndef JBOD_ATTACH_PROBE_H
#define JBOD_ATTACH_PROBE_H

#include <stdbool.h>

/* Call it only when the device has no live socket. It takes a moment. After false, the read stays
 * behind in a thread until the device gets a socket or is disconnected. */
bool probe_is_disconnected(int index);

#endif
