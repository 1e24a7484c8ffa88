ACLOCAL_AMFLAGS = -I m4
AM_CPPFLAGS = -D_GNU_SOURCE -I$(top_srcdir)/src $(DEPS_CFLAGS) $(NBDKIT_CFLAGS)
AM_CFLAGS = $(WARN_CFLAGS) $(PTHREAD_CFLAGS)

EXTRA_DIST = .ci .clang-format .clang-tidy LICENSE README.md setup.cfg src/classic/libjbod.map \
	docs scripts traces tests/classic_program.c tests/formats tests/kernel tests/nbdkit.supp
CLEANFILES = jbod-plugin.so tester
check_PROGRAMS =

noinst_LTLIBRARIES = libcore.la libclassic.la libtools.la
libcore_la_LIBADD = $(DEPS_LIBS) $(PTHREAD_LIBS)
libcore_la_SOURCES = \
	src/util/bytes.h src/util/error.c src/util/error.h src/util/file.c src/util/file.h \
	src/util/id.c src/util/id.h src/util/json.c src/util/json.h src/util/list.h \
	src/util/log.c src/util/log.h src/util/numbers.h src/util/parse.c src/util/parse.h \
	src/util/range_lock.c src/util/range_lock.h src/util/seal.h src/util/thread.c \
	src/util/thread.h src/util/workers.c src/util/workers.h \
	src/wire/dialect.c src/wire/dialect.h src/wire/extension.c src/wire/extension.h \
	src/wire/offer.c src/wire/offer.h src/wire/packet.c src/wire/packet.h \
	src/wire/signature.c src/wire/signature.h \
	src/transport/address.c src/transport/address.h src/transport/packet_io.c \
	src/transport/packet_io.h src/transport/psk.c src/transport/psk.h src/transport/stream.c \
	src/transport/stream.h src/transport/tcp.c src/transport/tcp.h \
	src/block/block.h src/block/checksum.c src/block/checksum.h src/block/spread.c \
	src/block/spread.h src/block/zeros.c src/block/zeros.h \
	src/store/description.c src/store/description.h src/store/directory.c \
	src/store/directory.h src/store/file_disk.c src/store/file_disk.h src/store/history.c \
	src/store/history.h src/store/nbd_disk.c src/store/nbd_disk.h src/store/store.c \
	src/store/store.h src/store/sync_state.c src/store/sync_state.h \
	src/server/claim.c src/server/claim.h src/server/classic_session.c \
	src/server/connection.h src/server/extension_session.c src/server/machine.c \
	src/server/machine.h src/server/server.c src/server/server.h \
	src/net/backlog.c src/net/backlog.h src/net/classic_link.c src/net/classic_link.h \
	src/net/continuity.c src/net/continuity.h src/net/detect.c src/net/detect.h \
	src/net/extension_link.c src/net/extension_link.h src/net/greeting.c src/net/greeting.h \
	src/net/lane.c src/net/lane.h src/net/ledger.c src/net/ledger.h src/net/link.c \
	src/net/link.h src/net/pipeline.c src/net/pipeline.h src/net/remote.c src/net/remote.h \
	src/net/target.c src/net/target.h \
	src/cache/cache.c src/cache/cache.h src/cache/internal.h src/cache/lines.c \
	src/cache/lines.h src/cache/read.c src/cache/readahead.c src/cache/readahead.h \
	src/cache/write.c src/cache/writeback.c \
	src/array/array.c src/array/array.h src/array/array_admin.c src/array/array_admit.c \
	src/array/array_assemble.c src/array/array_internal.h src/array/array_member.c \
	src/array/array_monitor.c src/array/array_report.c src/array/create.c src/array/create.h \
	src/array/header.c src/array/header.h src/array/label.c src/array/label.h \
	src/array/lineage.c src/array/lineage.h src/array/mirror.c src/array/mirror.h \
	src/array/mirror_internal.h src/array/mirror_io.c src/array/mirror_membership.c \
	src/array/mirror_record.c src/array/mirror_resync.c src/array/mirror_scrub.c \
	src/array/mirror_team.c src/array/regions.c src/array/regions.h \
	src/mdadm/device.c src/mdadm/device.h src/mdadm/volume.c src/mdadm/volume.h \
	src/control/message.c src/control/message.h src/control/service.c src/control/service.h \
	src/control/status.c src/control/status.h

libclassic_la_SOURCES = \
	src/classic/cache.c src/classic/jbod.c src/classic/mdadm.c src/classic/net.c \
	src/classic/session.c src/classic/session.h
libtools_la_SOURCES = \
	src/tools/cli.c src/tools/cli.h src/tools/progress.c src/tools/progress.h \
	src/tools/trace.c src/tools/trace.h

plugin_LTLIBRARIES = nbdkit-jbod-plugin.la
nbdkit_jbod_plugin_la_SOURCES = \
	plugin/export.c plugin/export.h plugin/parameters.c plugin/parameters.h plugin/plugin.c
nbdkit_jbod_plugin_la_LIBADD = libcore.la
nbdkit_jbod_plugin_la_LDFLAGS = -module -avoid-version -shared -export-symbols-regex '^plugin_init$$'

lib_LTLIBRARIES = libjbod.la
libjbod_la_SOURCES =
libjbod_la_LIBADD = libclassic.la libcore.la
libjbod_la_LDFLAGS = -version-info 1:0:0 -Wl,--version-script=$(top_srcdir)/src/classic/libjbod.map
EXTRA_libjbod_la_DEPENDENCIES = src/classic/libjbod.map

jbodincludedir = $(includedir)/jbod
jbodinclude_HEADERS = src/classic/cache.h src/classic/jbod.h src/classic/jbod_extra.h \
	src/classic/mdadm.h src/classic/net.h
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = src/classic/libjbod.pc

bin_PROGRAMS = jbod_server jbodctl jbod-tester
LDADD = libtools.la libcore.la
jbod_server_SOURCES = src/tools/jbod_server.c
jbodctl_SOURCES = \
	src/tools/jbodctl.c src/tools/jbodctl.h src/tools/jbodctl_control.c \
	src/tools/jbodctl_direct.c src/tools/jbodctl_print.c
jbod_tester_SOURCES = src/tools/tester.c
jbod_tester_LDADD = libclassic.la $(LDADD)

# The names to use in the build tree. Removing first leaves a running copy intact.
all-local: jbod-plugin.so tester

jbod-plugin.so: nbdkit-jbod-plugin.la
	$(AM_V_GEN)rm -f $@ && cp .libs/nbdkit-jbod-plugin.so $@

tester: jbod-tester
	$(AM_V_GEN)rm -f $@ && cp jbod-tester $@

dist-hook:
	cd $(srcdir) && tar cf - bench/*.py tests/*.py tests/faults/*.py | (cd $(abs_builddir) && tar xf - -C $(distdir))

include bench/local.mk
include packaging/local.mk
include tests/unit/local.mk
include tests/fuzz/local.mk
include tests/faults/local.mk
