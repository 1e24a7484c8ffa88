/* nbdkit tells a plugin of -r only when a client connects, which is long after the plugin must
 * decide whether to take its JBODs over. */
#ifndef JBOD_PLUGIN_COMMAND_LINE_H
#define JBOD_PLUGIN_COMMAND_LINE_H

#include <stdbool.h>

/* False if the command line cannot be read. */
bool nbdkit_has_read_only_option(void);

#endif
