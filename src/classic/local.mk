libclassic_la_SOURCES = \
	src/classic/cache.c src/classic/errors.c src/classic/jbod.c src/classic/local.c \
	src/classic/local.h src/classic/mdadm.c src/classic/net.c src/classic/session.c src/classic/session.h

lib_LTLIBRARIES = libjbod.la
libjbod_la_SOURCES =
libjbod_la_LIBADD = libclassic.la libcore.la
libjbod_la_LDFLAGS = -version-info 1:0:0 -Wl,-z,nodelete \
	-Wl,--version-script=$(top_srcdir)/src/classic/libjbod.map
EXTRA_libjbod_la_DEPENDENCIES = src/classic/libjbod.map

jbodincludedir = $(includedir)/jbod
jbodinclude_HEADERS = src/classic/cache.h src/classic/jbod.h src/classic/jbod_extra.h \
	src/classic/mdadm.h src/classic/net.h
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = src/classic/libjbod.pc
