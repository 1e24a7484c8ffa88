#include "cli/progress.h"

#include "util/parse.h"
#include "util/thread.h"

#include <stdio.h>
#include <unistd.h>

enum { WIDTH = 24, REDRAW_MS = 100 };

void progress_draw(struct progress *progress, uint64_t done, uint64_t total)
{
    int64_t now = now_ms();
    if ((!total && !done) || now - progress->drawn_at < REDRAW_MS || !isatty(STDERR_FILENO))
        return;
    if (!progress->started_at || done < progress->done_at_start) {
        progress->started_at = now;
        progress->done_at_start = done;
    }
    progress->drawn_at = now;
    if (!total) {
        fprintf(stderr, "\r%s: %s so far\033[K", progress->title, size_format(done).text);
        return;
    }
    double share = (double)done / (double)total;
    char bar[WIDTH + 1] = "";
    for (int i = 0; i < WIDTH; i++)
        bar[i] = i < share * WIDTH ? '#' : '.';
    fprintf(stderr, "\r%s [%s] %3.0f%%", progress->title, bar, 100 * share);
    if (done > progress->done_at_start && done <= total) {
        double rate =
            1000 * (double)(done - progress->done_at_start) / (double)(now - progress->started_at);
        long left = (long)((double)(total - done) / rate + 0.5);
        fprintf(stderr, "  %s/s  %ld:%02ld:%02ld left", size_format((uint64_t)rate).text,
                left / 3600, left / 60 % 60, left % 60);
    }
    fputs("\033[K", stderr);
}

void progress_erase(struct progress *progress)
{
    if (progress->drawn_at)
        fputs("\r\033[K", stderr);
    progress->drawn_at = 0;
}
