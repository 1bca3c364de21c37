/* The C library copies the record, so the store that is never flushed is not in this program. */
#include "log.h"

/* The compiler cannot know it, and has to call memcpy. */
static volatile size_t size = sizeof(uint64_t);

static void operate(void *data, unsigned number)
{
	struct log *log = data;
	uint64_t value = value_of(number);
	memcpy((void *)&log->records[number].value, &value, size);
#ifdef FIXED
	flush(&log->records[number]);
	_mm_sfence();
#endif

	log->length = number + 1;
	flush(&log->length);
	_mm_sfence();
}
