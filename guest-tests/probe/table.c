/*
 * A memory-bound workload: updates of a persistent hash table, with a lock in each bucket.
 *
 * Usage: table FILE THREADS OPERATIONS
 *
 * FILE is a DAX file or device of at least 256 MiB. The threads share the operations equally.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#define MAX_THREAD_COUNT 64
#define BUCKET_COUNT (1 << 20)

static struct bucket {
	_Alignas(64) _Atomic int lock;
	uint64_t key;
	_Alignas(64) uint64_t value[24];
} *buckets;

static long operations_per_thread;

static void *update_buckets(void *seed)
{
	uint64_t key = (uintptr_t)seed;
	for (long operation = 0; operation < operations_per_thread; operation++) {
		key = key * 6364136223846793005 + 1442695040888963407;
		struct bucket *bucket = &buckets[(key >> 32) % BUCKET_COUNT];
		while (atomic_exchange(&bucket->lock, 1))
			_mm_pause();
		for (int index = 0; index < 24; index += 8) {
			bucket->value[index] += key;
			_mm_clwb(&bucket->value[index]);
		}
		_mm_sfence();
		bucket->key = key;
		_mm_clwb(&bucket->key);
		_mm_sfence();
		atomic_store_explicit(&bucket->lock, 0, memory_order_release);
	}
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[MAX_THREAD_COUNT];
	long thread_count = argc == 4 ? atol(argv[2]) : 0;
	if (thread_count < 1 || thread_count > MAX_THREAD_COUNT)
		errx(2, "usage: table FILE THREADS OPERATIONS, with 1 to %d threads", MAX_THREAD_COUNT);
	operations_per_thread = atol(argv[3]) / thread_count;
	int file = open(argv[1], O_RDWR);
	buckets = mmap(NULL, BUCKET_COUNT * sizeof *buckets, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (buckets == MAP_FAILED)
		err(1, "%s", argv[1]);
	for (long index = 0; index < thread_count; index++)
		if (pthread_create(&threads[index], NULL, update_buckets, (void *)(index + 1)))
			errx(1, "cannot start a thread");
	for (long index = 0; index < thread_count; index++)
		pthread_join(threads[index], NULL);
	return 0;
}
