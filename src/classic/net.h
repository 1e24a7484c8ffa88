/* The course's network interface. See libjbod(3). */
#ifndef JBOD_CLASSIC_NET_H
#define JBOD_CLASSIC_NET_H

#include "jbod.h"

#include <stdbool.h>

#define JBOD_SERVER "127.0.0.1"
#define JBOD_PORT 3333
#ifdef JBOD_INFO5
#define HEADER_LEN 5
#else
#define HEADER_LEN 8
#endif

/* While connected, the mdadm calls use the server; otherwise, the JBOD in this process. */
bool jbod_connect(const char *ip, uint16_t port);
void jbod_disconnect(void);
/* Runs one command, encoded in the server's dialect, on the server. Returns 0 or -1. */
int jbod_client_operation(uint32_t op, uint8_t *block);

#endif
