/* Prepares nbdkit for a preloaded sanitizer, before any other library's constructor runs. */
#include <link.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* nbdkit has 192 MiB of static zeros. LeakSanitizer reads them all at the exit, and small pages
 * would make that most of a test's cost. The first object is the program. */
static int use_huge_pages(struct dl_phdr_info *program, size_t size, void *unused)
{
    (void)size, (void)unused;
    for (int i = 0; i < program->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &program->dlpi_phdr[i];
        size_t start = program->dlpi_addr + segment->p_vaddr, lead = start % (size_t)getpagesize();
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_W)
            /* NOLINTNEXTLINE(performance-no-int-to-ptr): ELF gives addresses as numbers. */
            madvise((void *)(start - lead), lead + segment->p_memsz, MADV_HUGEPAGE);
    }
    return 1;
}

/* The first allocation starts the sanitizer. Inside p11-kit's newlocale, that would leave glibc's
 * locale lock broken. */
__attribute__((constructor)) static void start_early(void)
{
    void *volatile memory = malloc(1);
    free(memory);
    dl_iterate_phdr(use_huge_pages, NULL);
}
