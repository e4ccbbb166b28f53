# msgpack-c's pkg-config name changed in its version 6.
MSGPACK := $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
CFLAGS ?= -O2 -Wall -Wextra -Wpedantic
OUT ?= station

$(OUT): station.c link.c link.h
	$(CC) -std=c11 $(CFLAGS) station.c link.c -o $@ $$(pkg-config --cflags --libs libzmq $(MSGPACK)) -lm
