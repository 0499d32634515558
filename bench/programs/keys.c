#include "keys.h"

#include <err.h>

#define MAX_VALUE_BYTES (MIB / 4)

void keys_open(struct keys *keys, const char *records_path, size_t value_bytes)
{
    if (value_bytes > MAX_VALUE_BYTES)
        errx(2, "values take at most %zu bytes", MAX_VALUE_BYTES);
    *keys = (struct keys){.value_bytes = value_bytes,
                          .versions = map_anonymous(MAX_KEYS * sizeof(*keys->versions))};
    records_open(&keys->records, records_path);
}

const char *keys_value(const struct keys *keys, uint64_t key, size_t *bytes)
{
    const uint64_t records_between_versions = 7919;
    const struct records *records = &keys->records;
    uint64_t index = key + keys->versions[key] * records_between_versions;

    if (keys->sizes || keys->value_bytes) {
        *bytes = keys->sizes ? keys->sizes[key] : keys->value_bytes;
        return records_piece(records, index, *bytes);
    }
    index %= records->count;
    *bytes = records->starts[index + 1] - records->starts[index] - 1;
    return records->text + records->starts[index];
}

static uint64_t time_to_live_s(const struct keys *keys, uint64_t key)
{
    uint64_t older_keys = key > keys->inserted ? key - keys->inserted : 0;

    return keys->expiring_per_s > 0 ? 1 + (uint64_t)((double)older_keys / keys->expiring_per_s) : 0;
}

void keys_queue(const struct keys *keys, struct connection *connection, uint64_t key, bool write)
{
    size_t bytes;
    const char *value = keys_value(keys, key, &bytes);

    if (write)
        connection_queue_set(connection, key, value, bytes, time_to_live_s(keys, key));
    else
        connection_queue_get(connection, key, value, bytes);
}
