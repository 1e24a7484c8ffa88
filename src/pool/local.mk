libcore_la_SOURCES += \
	src/pool/access.c src/pool/access.h src/pool/catalog.c src/pool/changes.c \
	src/pool/files.c src/pool/internal.h src/pool/layer_requests.c src/pool/listing.c \
	src/pool/members.c src/pool/new_head.c src/pool/pool.c src/pool/pool.h src/pool/quota.c \
	src/pool/relay.c
