/*
 * The workload is sound. The recovery takes marked records into the log's length, and drops each
 * mark before it has done so: it takes a second power cut to lose one.
 */
#define RECOVER(log) recover(log)
struct log;
static void recover(struct log *log);
#include "log.h"

static void set(volatile uint64_t *field, uint64_t value)
{
	*field = value;
	flush(field);
	_mm_sfence();
}

static void operate(void *data, unsigned number)
{
	struct record *record = &((struct log *)data)->records[number];
	record->value = value_of(number);
	set(&record->is_valid, 1);
}

static void recover(struct log *log)
{
	for (unsigned number = log->length; number < OPERATIONS && log->records[number].is_valid; number++) {
#ifdef FIXED
		set(&log->length, number + 1);
		set(&log->records[number].is_valid, 0);
#else
		set(&log->records[number].is_valid, 0);
		set(&log->length, number + 1);
#endif
	}
}
