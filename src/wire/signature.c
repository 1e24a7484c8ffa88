#include "wire/signature.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char PREFIX[] = "SIG(disk,block)";

void signature_format(const struct signature *signature, unsigned disk, unsigned block,
                      uint8_t text[CLASSIC_BLOCK_SIZE])
{
    static const char HEX[] = "0123456789abcdef";
    memset(text, 0, CLASSIC_BLOCK_SIZE);
    text += snprintf((char *)text, CLASSIC_BLOCK_SIZE, "%s %2u %3u : ", PREFIX, disk, block);
    for (size_t i = 0; i < SIGNATURE_SIZE; i++) {
        const char word[] = {'0', 'x', HEX[signature->bytes[i] >> 4], HEX[signature->bytes[i] & 15],
                             ' '};
        text = mempcpy(text, word, sizeof word);
    }
    *text = '\n';
}

static bool read_number(char **text, int base, unsigned long limit, unsigned *value)
{
    char *start = *text;
    unsigned long number = strtoul(start, text, base);
    *value = (unsigned)number;
    return *text != start && number < limit;
}

bool signature_parse(const uint8_t text[CLASSIC_BLOCK_SIZE], unsigned *index,
                     struct signature *signature)
{
    if (!memchr(text, '\0', CLASSIC_BLOCK_SIZE) || memcmp(text, PREFIX, strlen(PREFIX)) != 0)
        return false;
    char *at = (char *)text + strlen(PREFIX);
    unsigned disk, block, byte;
    if (!read_number(&at, 10, CLASSIC_DISKS, &disk) ||
        !read_number(&at, 10, CLASSIC_DISK_BLOCKS, &block) || strncmp(at, " :", 2) != 0)
        return false;
    at += 2;
    for (size_t i = 0; i < SIGNATURE_SIZE; i++) {
        if (!read_number(&at, 16, 256, &byte))
            return false;
        signature->bytes[i] = (uint8_t)byte;
    }
    *index = disk * CLASSIC_DISK_BLOCKS + block;
    return true;
}
