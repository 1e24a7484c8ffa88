/* Usage: converse WRITE_OFFSET READ_OFFSET READ_SIZE [KEY_FILE]
 *
 * Holds one whole conversation for each input line, "ADDRESS TIMEOUT_MS [HEX]": it connects, takes
 * the JBOD, writes and flushes any bytes given, and reads. It answers "ok HEX" or "error TEXT",
 * after a line "flushed" if it got that far. */
#include "link/classic.h"
#include "link/extension.h"
#include "link/open.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_BYTES = 1024 };

struct script {
    struct target target;
    struct id client;
    uint64_t write_offset, read_offset;
    size_t write_size, read_size;
    uint8_t written[MAX_BYTES], found[MAX_BYTES];
};

static int parse_line(char *line, struct script *script, struct error *err)
{
    char *address = strtok(line, " \n"), *timeout = strtok(NULL, " \n"), *hex = strtok(NULL, " \n");
    gnutls_datum_t text = {(unsigned char *)hex, hex ? (unsigned)strlen(hex) : 0};
    script->write_size = hex ? sizeof script->written : 0;
    if (!timeout || (hex && gnutls_hex_decode(&text, script->written, &script->write_size) < 0))
        return FAIL(err, EINVAL, "malformed input");
    script->target.timeout_ms = strtol(timeout, NULL, 10);
    return address_parse(address, &script->target.address, err);
}

static int take_jbod(struct link *link, const struct id *client, struct error *err)
{
    if (link->extension)
        return extension_link_claim(link, client, 0, err);
    int rc = classic_link_command(link, COMMAND_MOUNT, err);
    return rc == EIO ? 0 : rc; /* It was mounted already. */
}

static int write_and_flush(struct block *jbod, const struct script *script, struct error *err)
{
    if (block_do(jbod, BLOCK_WRITE, script->write_offset, script->write_size,
                 (void *)script->written, err) ||
        block_flush(jbod, err))
        return err->code;
    puts("flushed");
    return 0;
}

static int converse(struct script *script, struct error *err)
{
    struct link *link;
    int rc = link_open(&script->target, true, NULL, &link, err);
    if (rc)
        return rc;
    rc = take_jbod(link, &script->client, err);
    if (!rc && script->write_size)
        rc = write_and_flush(&link->block, script, err);
    if (!rc)
        rc = block_do(&link->block, BLOCK_READ, script->read_offset, script->read_size,
                      script->found, err);
    block_close(&link->block);
    return rc;
}

static void print_found(const struct script *script)
{
    printf("ok ");
    for (size_t i = 0; i < script->read_size; i++)
        printf("%02x", script->found[i]);
    putchar('\n');
}

int main(int argc, char **argv)
{
    struct psk *psk = NULL;
    struct error err;
    if (argc < 4 || strtoul(argv[3], NULL, 10) > MAX_BYTES ||
        (argc > 4 && psk_load(argv[4], &psk, &err)))
        return EXIT_FAILURE;
    struct script script = {.target.psk = psk,
                            .client = id_random(),
                            .write_offset = strtoull(argv[1], NULL, 10),
                            .read_offset = strtoull(argv[2], NULL, 10),
                            .read_size = strtoul(argv[3], NULL, 10)};
    for (char line[3 * MAX_BYTES]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        memset(script.found, 0, sizeof script.found);
        if (parse_line(line, &script, &err) || converse(&script, &err))
            printf("error %s\n", err.text);
        else
            print_found(&script);
    }
    psk_free(psk);
    return EXIT_SUCCESS;
}
