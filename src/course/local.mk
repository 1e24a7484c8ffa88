# The parts are joined into one object, jbod.o, in which only the listed symbols stay global.
noinst_LIBRARIES = src/course/libparts.a
src_course_libparts_a_SOURCES = \
	src/course/object.c src/course/object.h src/server/ram_jbod.c src/server/rules.c \
	src/util/error.c src/wire/dialect.c src/wire/hint.c src/wire/packet.c src/wire/signature.c
src_course_libparts_a_CFLAGS = $(WARN_CFLAGS) -fPIC -fno-semantic-interposition
# Link-time optimisation would hide the symbols from objcopy.
$(src_course_libparts_a_OBJECTS): override CFLAGS += -fno-lto

libjbod-course.a: src/course/libparts.a src/course/symbols
	$(AM_V_GEN)$(CC) -r -nostdlib -Wl,--force-group-allocation -o src/course/jbod.o \
		-Wl,--whole-archive src/course/libparts.a -Wl,--no-whole-archive
	$(AM_V_at)$(OBJCOPY) --keep-global-symbols=$(srcdir)/src/course/symbols src/course/jbod.o
	$(AM_V_at)rm -f $@ && $(AR) crs $@ src/course/jbod.o

courselibdir = $(libdir)
courselib_DATA = libjbod-course.a
EXTRA_DIST += src/course/symbols tests/course/tester.c
CLEANFILES += libjbod-course.a src/course/jbod.o
