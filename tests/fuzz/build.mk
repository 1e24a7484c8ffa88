# Builds the fuzzer in the current folder. Going round configure and libtool halves the time, and
# works even when the source tree is configured in place.
ROOT := $(abspath $(dir $(lastword $(MAKEFILE_LIST)))../..)
CC = clang
PACKAGES = gnutls libnbd libxxhash json-c
FLAGS = -O1 -gline-tables-only -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -pthread
COMPILE := -std=c11 -Wall -Wextra -D_GNU_SOURCE -I$(ROOT)/src $(shell pkg-config --cflags $(PACKAGES))

SOURCES := $(wildcard $(ROOT)/tests/fuzz/*.c $(ROOT)/tests/faults/volatile_block.c \
	$(patsubst %,$(ROOT)/src/%/*.c,util wire transport block integrity store layer server link remote writer pool) \
	$(patsubst %,$(ROOT)/src/%.c,label/outline volume/census volume/config volume/peers volume/report) \
	$(patsubst %,$(ROOT)/src/%.c,delta/port volume/family volume/manifests) \
	$(patsubst %,$(ROOT)/src/%.c,label/label label/lineage label/regions array/address_list control/message tester/trace))
OBJECTS := $(SOURCES:$(ROOT)/%.c=%.o)

fuzzer: $(OBJECTS)
	$(CC) $(FLAGS) -Wl,--wrap=random_token,--wrap=recv -o $@ $^ $(shell pkg-config --libs $(PACKAGES))

$(OBJECTS): %.o: $(ROOT)/%.c $(ROOT)/tests/fuzz/build.mk
	mkdir -p $(@D)
	$(CC) $(FLAGS) $(COMPILE) -MMD -MP -c -o $@ $<

-include $(OBJECTS:.o=.d)
