/* What only arm64 has: tags in pointers, addresses of 48 bits, and signal frames with SVE. */
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <tier.h>
#include <unistd.h>

#include "interpose/harness.h"

#define TAG (UINT64_C(0x5a) << 56)
#define LONGEST_VECTOR_BYTES 256

static char *tagged(const char *pointer)
{
    return (char *)((uintptr_t)pointer | TAG);
}

static void high_addresses_are_tiered(void)
{
    char *text = cold_text(DATA_BYTES, 1);

    if (!((uintptr_t)text >> 47))
        skip_scenario("this kernel's addresses have fewer than 48 bits");
    assert_true(is_text(text, DATA_BYTES, 1));
}

static void a_tagged_pointer_reads_cold_memory(void)
{
    assert_true(is_text(tagged(cold_text(DATA_BYTES, 1)), DATA_BYTES, 1));
}

static void a_tagged_buffer_goes_through_a_system_call(void)
{
    char *from = cold_text(DATA_BYTES, 1);
    char *to = cold_zeros(DATA_BYTES);
    int ends[2];

    if (prctl(PR_SET_TAGGED_ADDR_CTRL, PR_TAGGED_ADDR_ENABLE, 0, 0, 0) != 0)
        skip_scenario("this kernel takes no tagged pointers");
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write(ends[1], tagged(from), DATA_BYTES), DATA_BYTES);
    assert_int_equal(read(ends[0], tagged(to), DATA_BYTES), DATA_BYTES);
    assert_true(is_text(to, DATA_BYTES, 1));
}

static void a_tagged_discard_takes_the_stored_copy(void)
{
    char *page = managed(page_bytes());

    fill_text(page, page_bytes(), 1);
    make_cold(page, page_bytes());
    assert_int_equal(madvise(tagged(page), page_bytes(), MADV_DONTNEED), 0);
    assert_int_equal(page[0], 0);
}

static volatile sig_atomic_t handled;

static void open_page(int number, siginfo_t *info, void *context)
{
    (void)number, (void)context;
    handled = mprotect(info->si_addr, 1, PROT_READ | PROT_WRITE) == 0;
}

/* A system call would clear the register's upper part, so only the store lies in between. */
static void assert_vector_survives_store(volatile char *byte)
{
    unsigned char before[LONGEST_VECTOR_BYTES], after[LONGEST_VECTOR_BYTES] = {0};

    fill_text(before, sizeof(before), 2);
    __asm__ volatile(".arch_extension sve\n"
                     "ldr z7, [%1]\n"
                     "strb wzr, %0\n"
                     "str z7, [%2]"
                     : "=Q"(*byte)
                     : "r"(before), "r"(after)
                     : "v7", "memory");
    assert_memory_equal(before, after, sizeof(before));
}

/* Such registers do not fit into the context, and the frame has a pointer to where they are. */
static void the_longest_vectors_survive_a_miss_and_a_handler(void)
{
    const struct sigaction action = {.sa_sigaction = open_page, .sa_flags = SA_SIGINFO};
    char *closed = mmap(NULL, page_bytes(), PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char *text = cold_text(DATA_BYTES, 1);

    if (prctl(PR_SVE_SET_VL, LONGEST_VECTOR_BYTES) != LONGEST_VECTOR_BYTES)
        skip_scenario("this CPU has no vectors of 2,048 bits");
    assert_vector_survives_store(text);
    assert_int_equal(sigaction(SIGSEGV, &action, NULL), 0);
    assert_vector_survives_store(closed);
    assert_true(handled);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(high_addresses_are_tiered),
        SCENARIO(a_tagged_pointer_reads_cold_memory),
        SCENARIO(a_tagged_buffer_goes_through_a_system_call),
        SCENARIO(a_tagged_discard_takes_the_stored_copy),
        SCENARIO(the_longest_vectors_survive_a_miss_and_a_handler),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
