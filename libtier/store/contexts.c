#include "store/contexts.h"

/* The caller holds the slot's lock, and keeps it only if the slot has a state. */
static bool equip(struct contexts *contexts, struct context *slot)
{
    if (!slot->state)
        slot->state = contexts->create(contexts->argument);
    if (slot->state)
        return true;
    lock_release(&slot->lock);
    return false;
}

static struct context *wait_for(struct contexts *contexts, struct context *slot)
{
    lock_acquire(&slot->lock);
    return equip(contexts, slot) ? slot : NULL;
}

struct context *context_borrow(struct contexts *contexts)
{
    static atomic_uint turn;
    unsigned made = 0;

    for (unsigned i = 0; i < contexts->limit; i++) {
        struct context *slot = &contexts->slots[i];

        if (lock_is_taken(&slot->lock) || !lock_try(&slot->lock))
            continue;
        if (equip(contexts, slot))
            return slot;
        break;
    }
    while (made < contexts->limit && contexts->slots[made].state)
        made++;
    return wait_for(contexts, &contexts->slots[made ? turn++ % made : 0]);
}

void context_return(struct context *context)
{
    lock_release(&context->lock);
}

bool contexts_reserve(struct contexts *contexts)
{
    struct context *first = contexts->slots;

    if (!first->state && wait_for(contexts, first))
        context_return(first);
    return first->state != NULL;
}
