# Builds on the host; the guest runs the host's programs. OUT is where they go.
OUT ?= .
CFLAGS ?= -O2 -Wall -Wextra

all: $(OUT)/chase $(OUT)/clock $(OUT)/dma $(OUT)/poison $(OUT)/probe $(OUT)/rules $(OUT)/table $(OUT)/threads $(OUT)/yang

$(OUT)/dma: override CFLAGS += -I../../include
$(OUT)/yang: override CFLAGS += -mavx2

$(OUT)/%: %.c
	$(CC) $(CFLAGS) -mclflushopt -mclwb -pthread -o $@ $<

.PHONY: all
