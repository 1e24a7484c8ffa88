ACLOCAL_AMFLAGS = -I m4
AM_CPPFLAGS = -D_GNU_SOURCE -I$(top_srcdir)/src $(DEPS_CFLAGS) $(NBDKIT_CFLAGS)
AM_CFLAGS = $(WARN_CFLAGS) $(PTHREAD_CFLAGS)

EXTRA_DIST = .ci .clang-format .clang-tidy LICENSE README.md setup.cfg src/classic/libjbod.map \
	docs scripts traces tests/install/classic_program.c tests/install/libc_program.c \
	tests/formats tests/kernel tests/model tests/support/nbdkit.supp
CLEANFILES = jbod-plugin.so tester
check_PROGRAMS =

noinst_LTLIBRARIES = libcore.la libclassic.la libcli.la
libcore_la_LIBADD = $(DEPS_LIBS) $(PTHREAD_LIBS)
libcore_la_SOURCES =

bin_PROGRAMS =
LDADD = libcli.la libcore.la

# The names to use in the build tree. Removing first leaves a running copy intact.
all-local: jbod-plugin.so tester

jbod-plugin.so: nbdkit-jbod-plugin.la
	$(AM_V_GEN)rm -f $@ && cp .libs/nbdkit-jbod-plugin.so $@

tester: jbod-tester
	$(AM_V_GEN)rm -f $@ && cp jbod-tester $@

dist-hook:
	cd $(srcdir) && tar cf - bench/*.py tests/*.py tests/*/*.py | (cd $(abs_builddir) && tar xf - -C $(distdir))

include src/util/local.mk
include src/wire/local.mk
include src/transport/local.mk
include src/block/local.mk
include src/integrity/local.mk
include src/store/local.mk
include src/layer/local.mk
include src/server/local.mk
include src/link/local.mk
include src/writer/local.mk
include src/remote/local.mk
include src/delta/local.mk
include src/label/local.mk
include src/mirror/local.mk
include src/array/local.mk
include src/pool/local.mk
include src/cache/local.mk
include src/snapshot/local.mk
include src/export/local.mk
include src/control/local.mk
include src/volume/local.mk
include src/backup/local.mk
include src/classic/local.mk
include src/course/local.mk
include src/cli/local.mk
include src/jbod_server/local.mk
include src/jbodctl/local.mk
include src/attach/local.mk
include src/tester/local.mk
include plugin/local.mk
include bench/local.mk
include packaging/local.mk
include packaging/failover/local.mk
include packaging/monitoring/local.mk
include packaging/schedules/local.mk
include tests/sim/local.mk
include tests/unit/local.mk
include tests/fuzz/local.mk
include tests/faults/local.mk
