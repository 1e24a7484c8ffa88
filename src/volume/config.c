#include "volume/config.h"

#include "util/config.h"
#include "wire/pool.h"

#include <stdio.h>
#include <stdlib.h>

static int add_server(const char *text, struct address_list *servers, struct error *err)
{
    struct address address;
    if (address_parse(text, &address, err))
        return err->code;
    for (size_t i = 0; i < servers->count; i++)
        if (strcmp(servers->items[i].text, address.text) == 0)
            return 0;
    if (servers->count == MAX_POOL_SERVERS)
        return FAIL(err, EINVAL, "a pool has at most %d servers; for more, use Ceph",
                    MAX_POOL_SERVERS);
    servers->items[servers->count++] = address;
    return 0;
}

int pool_list_parse(const char *text, struct address_list *servers, struct error *err)
{
    static const char SEPARATORS[] = ", \t\r\n";
    if (!text[strspn(text, SEPARATORS)])
        return FAIL(err, EINVAL,
                    "the list of servers is empty; write it as HOST[:PORT],HOST[:PORT]");
    while (*(text += strspn(text, SEPARATORS))) {
        char word[ADDRESS_TEXT_SIZE];
        size_t length = strcspn(text, SEPARATORS);
        if (length >= sizeof word)
            return FAIL(err, EINVAL, "'%.40s...' is too long for an address", text);
        snprintf(word, sizeof word, "%.*s", (int)length, text);
        if (add_server(word, servers, err))
            return err->code;
        text += length;
    }
    return 0;
}

/* People write such a file as they would a shell's or systemd's. */
static char *without_quotes(char *value)
{
    size_t length = strlen(value);
    if (length < 2 || !strchr("\"'", *value) || value[length - 1] != *value)
        return value;
    value[length - 1] = '\0';
    return value + 1;
}

static int take_line(void *context, char *line, struct error *err)
{
    struct pool_config *config = context;
    char *equals = strchr(line, '=');
    if (!equals)
        return pool_list_parse(line, &config->servers, err);
    *equals = '\0';
    const char *key = config_trim(line), *value = without_quotes(config_trim(equals + 1));
    if (strcmp(key, "pool") == 0)
        return pool_list_parse(value, &config->servers, err);
    if (strcmp(key, "psk") != 0)
        return FAIL(err, EINVAL, "'%.40s' is unknown; the settings are pool and psk", key);
    if (*config->psk_path.text || !*value || strlen(value) >= PATH_MAX)
        return FAIL(err, EINVAL, "psk names one key file, once");
    config->psk_path = file_path_of("%s", value);
    return 0;
}

int pool_config_parse(const char *text, size_t size, struct pool_config *config, struct error *err)
{
    config->servers.count = 0;
    *config->psk_path.text = '\0';
    return config_read(text, size, take_line, config, err);
}

static int load(const char *path, struct pool_config *config, struct error *err)
{
    char *text;
    size_t size;
    int rc = file_load(path, CONFIG_MAX_SIZE, &text, &size, err);
    if (rc)
        return rc;
    rc = pool_config_parse(text, size, config, err);
    free(text);
    if (rc)
        return FAIL_WITHIN(err, "%s", path);
    const char *slash = strrchr(path, '/'), *psk = config->psk_path.text;
    if (*psk && *psk != '/' && slash) /* A relative path starts at the file's directory. */
        config->psk_path = file_path_of("%.*s/%s", (int)(slash - path), path, psk);
    return 0;
}

static const char *variable_or(const char *name, const char *otherwise)
{
    const char *value = getenv(name);
    return value && *value ? value : otherwise;
}

int pool_config_find(const char *given, struct pool_config *config, struct error *err)
{
    const char *list = given ? given : variable_or("JBOD_POOL", NULL);
    const char *path = variable_or("JBOD_POOL_CONF", POOL_CONFIG_PATH);
    int rc = load(path, config, err);
    if (!list && (rc == ENOENT || (!rc && !config->servers.count)))
        return FAIL(err, EINVAL,
                    "no pool is named; give its servers as --pool A,B,C to jbodctl or pool=A,B,C "
                    "to the plugin, or in $JBOD_POOL, or as the line 'pool = A,B,C' in %s",
                    path);
    if (!list)
        return rc;
    if (rc || config->servers.count)
        *config->psk_path.text = '\0';
    config->servers.count = 0;
    rc = pool_list_parse(list, &config->servers, err);
    return rc && !given ? FAIL_WITHIN(err, "$JBOD_POOL") : rc;
}
