libcore_la_SOURCES += \
	src/integrity/change.c src/integrity/coverage.c src/integrity/integrity.c \
	src/integrity/integrity.h src/integrity/internal.h src/integrity/measure.c \
	src/integrity/overwrites.c src/integrity/page.c src/integrity/page.h \
	src/integrity/query.c src/integrity/sentinel.c src/integrity/sum.c src/integrity/sum.h \
	src/integrity/summary.c src/integrity/summary.h src/integrity/table.c \
	src/integrity/unsettled.c src/integrity/upkeep.c src/integrity/verify.c
