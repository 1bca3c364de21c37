# Each source makes a program with a planted bug, and with -DFIXED its corrected twin. They are built
# on the host, whose programs the guest runs. OUT is where they go.
OUT ?= .
CFLAGS ?= -O2 -Wall -Wextra
BUGS = $(basename $(wildcard *.c))
BUILD = $(CC) $(CFLAGS) -g -mclwb -pthread -o $@ $< -Wl,--as-needed -lpmemobj

all: $(BUGS:%=$(OUT)/%) $(BUGS:%=$(OUT)/%-fixed)

$(OUT)/%-fixed: %.c $(wildcard *.h)
	$(BUILD) -DFIXED

$(OUT)/%: %.c $(wildcard *.h)
	$(BUILD)

.PHONY: all
