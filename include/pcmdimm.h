/*
 * Measuring a part of a run, from inside a program. For C and C++, with nothing to link.
 *
 * Each call returns 0, or -1 if it was rejected or no module is running. Outside
 * `pcmdimm run` the calls do nothing, so they can stay in the program.
 *
 * SPDX-License-Identifier: Apache-2.0 OR MIT
 */
#ifndef PCMDIMM_H
#define PCMDIMM_H

#include <stdint.h>
#include <string.h>

/*
 * All count from the start of the statistics. Subtract two readings for the metrics between them.
 * With --timing off the times and the energy are 0. Until a --fast-forward ends, all are.
 */
struct pcmdimm_figures {
	uint64_t elapsed_ns;
	/* The time for which the CPUs have waited for far memory. */
	uint64_t stall_ns;
	/* To and from the module, and then its media. */
	uint64_t bytes_read, bytes_written;
	uint64_t media_bytes_read, media_bytes_written;
	uint64_t flushes, fences;
	uint64_t energy_pj;
};

/* Not for direct use. The first word has the length of the text, and the top bit marks a reply. */
static __attribute__((noinline, unused)) int pcmdimm_call_(const char *verb, const char *operand,
							   void *reply, size_t size)
{
	uint64_t buffer[16] = { strlen(verb) + strlen(operand) };
	const uint64_t answered = (uint64_t)1 << 63;
	if (buffer[0] > sizeof buffer - 8)
		return -1;
	memcpy(buffer + 1, verb, strlen(verb));
	memcpy((char *)(buffer + 1) + strlen(verb), operand, strlen(operand));
#ifdef __x86_64__
	__asm__ volatile(".byte 0x0f, 0x1f, 0x80, 0x04, 0x43, 0x4d, 0x50"
			 : : "D"(buffer), "S"(sizeof buffer) : "memory");
#endif
	if (buffer[0] <= answered)
		return -1;
	if (size)
		memcpy(reply, buffer + 1, size);
	return 0;
}

/* Starts the statistics afresh, and ends a --fast-forward. */
static inline int pcmdimm_reset_stats(void)
{
	return pcmdimm_call_("reset", "", NULL, 0);
}

/* What follows belongs to this phase, in all threads. A name has at most 64 bytes. */
static inline int pcmdimm_phase(const char *name)
{
	return pcmdimm_call_("phase ", name, NULL, 0);
}

/* Gives zeros if it fails. */
static inline int pcmdimm_read(struct pcmdimm_figures *metrics)
{
	memset(metrics, 0, sizeof *metrics);
	return pcmdimm_call_("figures", "", metrics, sizeof *metrics);
}

#endif
