#include "backup/formats.h"

#include "store/nbd_disk.h"
#include "util/file.h"

#include <stdio.h>

#define MAGIC(text) text, sizeof(text) - 1

static const struct format {
    const char *name;
    const char *qemu_name, *unpacker; /* It has one of these. */
    size_t offset;
    const char *magic;
    size_t magic_size;
} FORMATS[] = {
    {"qcow", "qcow", NULL, 0, MAGIC("QFI\xfb\0\0\0\1")},
    {"qcow2", "qcow2", NULL, 0, MAGIC("QFI\xfb")},
    {"QED", "qed", NULL, 0, MAGIC("QED\0")},
    {"VMDK", "vmdk", NULL, 0, MAGIC("KDMV")},
    {"VMDK", "vmdk", NULL, 0, MAGIC("COWD")},
    {"VMDK", "vmdk", NULL, 0, MAGIC("# Disk DescriptorFile")},
    {"VHDX", "vhdx", NULL, 0, MAGIC("vhdxfile")},
    {"VHD", "vpc", NULL, 0, MAGIC("conectix")},
    {"VDI", "vdi", NULL, 64, MAGIC("\x7f\x10\xda\xbe")},
    {"gzip", NULL, "gzip -dc", 0, MAGIC("\x1f\x8b\x08")},
    {"xz", NULL, "xz -dc", 0, MAGIC("\3757zXZ\0")},
    {"lzma", NULL, "xz -dc", 0, MAGIC("\x5d\0\0\x80\0\xff\xff\xff\xff")},
    {"zstd", NULL, "zstd -dc", 0, MAGIC("\x28\xb5\x2f\xfd")},
    {"zstd", NULL, "zstd -dc", 0, MAGIC("\x50\x2a\x4d\x18")}, /* As pzstd writes it. */
    {"bzip2", NULL, "bzip2 -dc", 0, MAGIC("BZh")},
    {"lz4", NULL, "lz4 -dc", 0, MAGIC("\x04\x22\x4d\x18")},
    {"lzip", NULL, "lzip -dc", 0, MAGIC("LZIP")},
    {"lzop", NULL, "lzop -dc", 0, MAGIC("\x89LZO\0")},
    {"zip", NULL, "funzip", 0, MAGIC("PK\3\4")},
};

/* The user may paste the command into a shell. */
static struct file_path shell_word(const char *prefix, const char *text)
{
    static const char PLAIN[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
                                "+,-./:@_";
    if (!text[strspn(text, PLAIN)])
        return file_path_of("%s%s", prefix, text);
    struct file_path word = file_path_of("'%s", prefix);
    char *at = word.text + strlen(word.text);
    for (; *text && at < word.text + PATH_MAX; text++)
        at += *text == '\'' ? sprintf(at, "'\\''") : sprintf(at, "%c", *text);
    memcpy(at, "'", 2);
    return word;
}

/* qemu would take a dash for an option, and a colon for the end of a protocol's name. */
static struct file_path path_word(const char *path)
{
    return shell_word(*path == '-' || (*path != '/' && strchr(path, ':')) ? "./" : "", path);
}

static struct file_path conversion(const struct import_order *order, bool is_named_file,
                                   const struct format *format)
{
    const char *source = order->source;
    if (format->qemu_name)
        return file_path_of("qemu-nbd --fork --read-only --format %s --socket \"$PWD/import.sock\" "
                            "%s && jbodctl volume import 'nbd+unix:///?socket=import.sock' %s",
                            format->qemu_name, is_named_file ? path_word(source).text : "FILE",
                            order->name);
    if (is_named_file)
        return file_path_of("%s <%s | jbodctl volume import - %s", format->unpacker,
                            path_word(source).text, order->name);
    if (is_nbd_uri(source))
        return file_path_of("nbdcopy %s - | %s | jbodctl volume import - %s",
                            shell_word("", source).text, format->unpacker, order->name);
    return file_path_of("... | %s | jbodctl volume import - %s", format->unpacker, order->name);
}

int format_check_raw(const struct import_order *order, bool is_named_file,
                     const uint8_t start[VOLUME_BLOCK], struct error *err)
{
    for (const struct format *format = FORMATS; format < FORMATS + COUNT_OF(FORMATS); format++)
        if (memcmp(start + format->offset, format->magic, format->magic_size) == 0)
            return FAIL(err, EINVAL,
                        "it starts like %s, and not like a raw image; give --raw to take it as it "
                        "is, or run: %s",
                        format->name, conversion(order, is_named_file, format).text);
    return 0;
}
