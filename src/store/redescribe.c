#include "store/redescribe.h"

#include <stdio.h>
#include <unistd.h>

bool description_is_lost(int rc)
{
    return rc == ENOENT || rc == EINVAL || rc == EFBIG || rc == EIO;
}

/* As one word of a shell's command. */
static struct file_path quoted(const char *path)
{
    static const char QUOTE[] = "'\\''";
    struct file_path word = {"'"};
    size_t size = 1;
    for (; *path && size + sizeof QUOTE + 1 < sizeof word.text; path++) {
        if (*path == '\'')
            size += (size_t)snprintf(word.text + size, sizeof QUOTE, "%s", QUOTE);
        else
            word.text[size++] = *path;
    }
    word.text[size] = '\'';
    return word;
}

int redescribe_advise(const struct store *store, struct error *err)
{
    const char *header = store->header_path.text, *slash = strrchr(header, '/');
    if (!access(header, F_OK))
        error_set(err, err->code,
                  "%s; %s will count as a mirror's label, so move it away if the JBOD is raw again",
                  err->text, slash ? slash + 1 : header);
    if (*store->dir_path.text)
        return FAIL(
            err, err->code,
            "%s; to get the data back, restore the description, or run as the files' owner: "
            "jbod_server --redescribe --dir %s",
            err->text, quoted(store->dir_path.text).text);
    return FAIL(err, err->code,
                "%s; to get the data back, restore the description, or run this command once with "
                "the disks in their original order, and add: --redescribe",
                err->text);
}

int redescribe_begin(struct store *store, struct error *err)
{
    struct description *description = &store->description;
    const char *header = store->header_path.text;
    struct stat status;
    bool has_header = !stat(header, &status);
    if (!has_header && errno != ENOENT)
        return FAIL_ERRNO(err, "cannot examine %s", header);
    description->header_size = has_header ? (uint64_t)status.st_size : 0;
    if (has_header && (!description->header_size || description->header_size % SUM_BLOCK ||
                       description->header_size > MAX_HEADER_SIZE))
        return FAIL(err, EINVAL, "%s has a size that no header has; restore it, or move it away",
                    header);
    description->checksums = !access(store->body.table_path.text, F_OK);
    description->identity = id_random(); /* No client may resume, since a file may be missing. */
    store->is_redescribed = store->description_was_lost = true;
    return 0;
}

int redescribe_keep_damaged(const struct store *store, struct error *err)
{
    const char *path = store->description_path.text;
    struct file_path kept = file_path_of("%s.damaged", path);
    if (rename(path, kept.text))
        return errno == ENOENT ? 0 : FAIL_ERRNO(err, "cannot rename %s", path);
    log_line(store->log, "the damaged description is kept as %s", kept.text);
    return 0;
}
