/* Which servers make up the pool: as given, else by $JBOD_POOL, else by the configuration file. */
#ifndef JBOD_VOLUME_CONFIG_H
#define JBOD_VOLUME_CONFIG_H

#include "array/address_list.h"
#include "util/file.h"

#define POOL_CONFIG_PATH "/etc/jbod/pool.conf"

struct pool_config {
    struct address_list servers;
    struct file_path psk_path; /* Empty unless the file names one. */
};

/* Adds addresses that commas or spaces separate. One that is listed already is passed over. */
int pool_list_parse(const char *text, struct address_list *servers, struct error *err);

/* Lines of `pool = A,B,C` and `psk = FILE`. A line without a key is a list of servers too. */
int pool_config_parse(const char *text, size_t size, struct pool_config *config, struct error *err);

/* `given` is optional. $JBOD_POOL_CONF names another file. The file's key is for the file's pool,
 * so it is used with another list only if the file has none. */
int pool_config_find(const char *given, struct pool_config *config, struct error *err);

#endif
