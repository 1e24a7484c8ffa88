libcore_la_SOURCES += \
	src/block/block.h src/block/checksum.c src/block/checksum.h src/block/inspection.h src/block/schedule.h \
	src/block/spread.c \
	src/block/spread.h src/block/sums_codec.c src/block/sums_codec.h src/block/zeros.c \
	src/block/zeros.h
