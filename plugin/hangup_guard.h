/* Keeps nbdkit 1.32 from aborting when one of its clients hangs up with replies outstanding. */
#ifndef JBOD_PLUGIN_HANGUP_GUARD_H
#define JBOD_PLUGIN_HANGUP_GUARD_H

/* Protects the calling thread's client connection. Call it from each .open, with the very pointer
 * that nbdkit_export_name returned. It does nothing in an nbdkit that lacks the fault. If it cannot
 * protect the connection, it logs that and changes nothing. */
void hangup_guard_apply(const char *export_name);

#endif
