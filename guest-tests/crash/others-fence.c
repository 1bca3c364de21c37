/*
 * The writer flushes its record, and a second thread then fences. That orders nothing of the
 * writer's, so the length can overtake the record.
 */
#include "log.h"

#include <pthread.h>
#include <sched.h>

/* Plain loads and stores pass the turn, as a lock would be a fence of the writer's own. */
static volatile enum { WRITER, HELPER } turn;

static void *help(void *unused)
{
	while (turn != HELPER)
		sched_yield();
	_mm_sfence();
	turn = WRITER;
	return unused;
}

static void operate(void *data, unsigned number)
{
	struct log *log = data;
	pthread_t helper;
	if (pthread_create(&helper, NULL, help, NULL))
		errx(2, "no second thread");

	log->records[number].value = value_of(number);
	flush(&log->records[number]);
	for (turn = HELPER; turn != WRITER;)
		sched_yield();
#ifdef FIXED
	/* A flush goes with its thread, to whichever CPU that runs on next. */
	cpu_set_t next;
	CPU_ZERO(&next);
	CPU_SET((sched_getcpu() + 1) % sysconf(_SC_NPROCESSORS_ONLN), &next);
	if (sched_setaffinity(0, sizeof next, &next))
		err(2, "moving to the next CPU");
	_mm_sfence();
#endif

	log->length = number + 1;
	flush(&log->length);
	_mm_sfence();
	pthread_join(helper, NULL);
}
