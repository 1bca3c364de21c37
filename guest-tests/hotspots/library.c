/* The part of known.c's work that is in a shared library. */
#include <stddef.h>

/* Each load depends on the one before, and misses. The memory holds zeros. */
void chase_in_library(volatile char *memory, size_t loads)
{
	for (size_t at = 0; loads--;)
		at += 4096 + 64 + memory[at];
}
