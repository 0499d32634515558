#include "control/answer.h"

#include <errno.h>
#include <inttypes.h>

#include "control/counters.h"
#include "control/request.h"
#include "engine/engine.h"
#include "os/sys.h"
#include "settings/config.h"
#include "space/locks.h"

static void add_status(struct text *reply)
{
    struct status status;

    status_collect(STATUS_ALL_DOMAINS, &status);
    status_encode(&status, reply);
}

static void add_heat_map(struct text *reply)
{
    struct status_cell cells[STATUS_HEAT_CELLS];
    size_t count = status_heat_map(cells);

    for (const struct status_cell *cell = cells; cell < cells + count; cell++)
        text_add(reply, "%" PRIxPTR " %x %x %x\n", cell->start, cell->pages, cell->tier,
                 cell->heat);
}

/* Where a setting left the choice to libtier, this gives what was chosen. */
static void add_settings(struct text *reply)
{
    const struct topology *topology = &config.topology;
    char error[SETTINGS_ERROR_BYTES];
    const struct setting *setting;
    struct settings settings;

    map_lock();
    settings = config.settings;
    map_unlock();
    settings.heap = config.manages_heap ? HEAP_ALL : HEAP_API;
    settings_set(&settings, "engine", engine_name(), NULL, error);
    for (unsigned node = 0; node < MAX_NODES; node++)
        if (topology->nodes >> node & 1)
            settings.prices[node] = settings_price(&settings, topology, UINT64_C(1) << node);
    for (unsigned i = 0; (setting = setting_at(i)); i++) {
        text_add(reply, "%s=", setting->name);
        setting_show(setting, &settings, reply);
        text_add(reply, "\n");
    }
}

static int execute(const struct control_actions *actions, const struct request *request,
                   struct text *reply, char *error)
{
    switch (request->verb) {
    case REQUEST_STAT:
        add_status(reply);
        return 0;
    case REQUEST_MAP:
        add_heat_map(reply);
        return 0;
    case REQUEST_GET:
        add_settings(reply);
        return 0;
    case REQUEST_SET:
        return actions->set(DEFAULT_DOMAIN, request->name, request->value, error);
    case REQUEST_OFF:
        return actions->off(error);
    case REQUEST_ON:
        return actions->on(error);
    }
    return -EINVAL;
}

void answer_request(const struct control_actions *actions, const char *packet, size_t length,
                    struct text *reply)
{
    char error[SETTINGS_ERROR_BYTES] = "";
    struct request request;
    const char *cause = request_parse(packet, length, &request);
    int result;

    text_add(reply, REPLY_OK);
    result = cause ? -EINVAL : execute(actions, &request, reply, error);
    if (result >= 0)
        return;
    if (!cause)
        cause = *error ? error : sys_error_text(result);
    *reply = text_over(reply->start, reply->capacity);
    text_add(reply, "%s%s", result == -EINVAL ? REPLY_INVALID : REPLY_FAILED, cause);
}
