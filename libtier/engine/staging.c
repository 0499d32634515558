#include "engine/staging.h"

#include "engine/chunk_state.h"
#include "engine/userfault.h"
#include "os/mem.h"

/* One VMA serves this many areas. */
#define SLAB_AREAS 16
#define SLAB_FULL ((1U << SLAB_AREAS) - 1)

struct slab {
    struct slab *next;
    char *base;
    unsigned used; /* a bit for each area */
};

static struct lock lock;
static struct slab *slabs;

static size_t area_bytes(void)
{
    return 2 * chunk_size;
}

static int register_slab(const struct slab *slab)
{
    if (!userfault_can_move())
        return 0;
    return userfault_register(slab->base, SLAB_AREAS * area_bytes(), false);
}

static struct slab *add_slab(void)
{
    struct slab *slab = mem_alloc(sizeof(*slab));

    if (!slab)
        return NULL;
    slab->base = mem_map(SLAB_AREAS * area_bytes());
    if (slab->base && register_slab(slab) == 0) {
        slab->next = slabs;
        slabs = slab;
        return slab;
    }
    if (slab->base)
        mem_unmap(slab->base, SLAB_AREAS * area_bytes());
    mem_free(slab, sizeof(*slab));
    return NULL;
}

char *staging_alloc(void)
{
    struct slab *slab;
    char *staging = NULL;

    lock_acquire(&lock);
    for (slab = slabs; slab && slab->used == SLAB_FULL; slab = slab->next)
        ;
    if (!slab)
        slab = add_slab();
    if (slab) {
        unsigned area = (unsigned)__builtin_ctz(~slab->used);

        slab->used |= 1U << area;
        staging = slab->base + area * area_bytes();
    }
    lock_release(&lock);
    return staging;
}

void staging_free(char *staging)
{
    if (!staging)
        return;
    mem_discard(staging, area_bytes());
    lock_acquire(&lock);
    for (struct slab *slab = slabs; slab; slab = slab->next)
        if (staging >= slab->base && staging < slab->base + SLAB_AREAS * area_bytes())
            slab->used &= ~(1U << ((size_t)(staging - slab->base) / area_bytes()));
    lock_release(&lock);
}

bool chunk_obtain_staging(struct chunk *chunk)
{
    if (!engine_state(chunk)->staging)
        engine_state(chunk)->staging = staging_alloc();
    return engine_state(chunk)->staging;
}

int staging_register(void)
{
    int error = 0;

    lock_acquire(&lock);
    for (struct slab *slab = slabs; slab && !error; slab = slab->next)
        error = register_slab(slab);
    lock_release(&lock);
    return error;
}

char *spent_frames_reserve(struct spent_frames *spent, unsigned pages)
{
    spent->count += pages;
    return spent->start + (spent->count - pages) * page_size;
}

void spent_frames_trim(struct spent_frames *spent)
{
    if (spent->count < SPENT_FRAMES_PAGES / 4)
        return;
    mem_discard(spent->start, spent->count * page_size);
    spent->count = 0;
}
