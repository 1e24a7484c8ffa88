libcore_la_SOURCES += \
	src/layer/bits.h src/layer/chain.c src/layer/chain.h src/layer/chain_change.c \
	src/layer/chain_read.c src/layer/changes.c src/layer/content.c src/layer/content.h \
	src/layer/dissolve.c src/layer/draft.c src/layer/graph.c src/layer/head_bits.c \
	src/layer/head_bits.h src/layer/heads.c src/layer/internal.h src/layer/layer.c \
	src/layer/layers.c src/layer/layers.h src/layer/lookup.c src/layer/manifests.c \
	src/layer/map.c src/layer/map.h src/layer/mend.c src/layer/merge.c src/layer/records.c \
	src/layer/usage.c src/layer/view.c
