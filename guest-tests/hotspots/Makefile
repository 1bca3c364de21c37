# A position-independent program and its shared library. OUT is where they go.
OUT ?= .
CFLAGS ?= -O2 -Wall -Wextra
BUILD = $(CC) $(CFLAGS) -g -fPIC -mclwb -falign-functions=256 -fno-optimize-sibling-calls -o $@ $<

$(OUT)/known: known.c $(OUT)/libknown.so ../../include/pcmdimm.h
	$(BUILD) -I../../include -pie -pthread -L$(OUT) -lknown '-Wl,-rpath,$$ORIGIN'

$(OUT)/libknown.so: library.c
	$(BUILD) -shared
