#include "runtime/configure.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "background/loop.h"
#include "engine/engine.h"
#include "engine/signals/sigbus.h"
#include "engine/userfault.h"
#include "move/backpressure.h"
#include "move/fault.h"
#include "move/stop.h"
#include "os/sys.h"
#include "os/thread.h"
#include "policy/policy.h"
#include "runtime/switch.h"
#include "settings/config.h"
#include "settings/parse.h"
#include "space/directory.h"
#include "space/hold_table.h"
#include "vm/init.h"
#include "vm/ranges.h"

int config_apply_tiers(const struct settings *settings)
{
    struct store *stores[MAX_TIERS] = {0};
    uint64_t fast_nodes = settings->tiers[0].store.nodes;
    unsigned ram_count = 0;

    for (unsigned tier = 0; tier < settings->tier_count; tier++) {
        if (!settings->tiers[tier].store.codec) {
            ram_count++;
        } else if (!(stores[tier] = store_create(&settings->tiers[tier].store))) {
            while (tier-- > ram_count)
                store_destroy(stores[tier]);
            return -ENOMEM;
        }
    }
    for (unsigned tier = 0; tier < MAX_TIERS; tier++) {
        const struct store_spec *spec = &settings->tiers[tier].store;
        struct tier *entry = &tiers.list[tier];

        if (entry->store)
            store_destroy(entry->store);
        memcpy(entry->name, settings->tiers[tier].name, sizeof(entry->name));
        entry->store = stores[tier];
        entry->nodes = spec->nodes;
        entry->limit_bytes = spec->codec ? spec->limit_bytes : 0;
        entry->limit_pages =
            !spec->codec && spec->limit_bytes ? spec->limit_bytes / page_size : UINT64_MAX;
        entry->node_limit_pages = UINT64_MAX;
        entry->fault_ns = 0;
    }
    tiers.count = settings->tier_count;
    tiers.ram_count = ram_count;
    tiers.fast_nodes = fast_nodes ? fast_nodes : topology_fast_nodes(&config.topology);
    tiers.fast_nodes_filling = false;
    tiers.bind_mappings = config.topology.cpu_nodes & ~tiers.fast_nodes;
    for (unsigned tier = 1; tier < ram_count; tier++)
        if (tiers.list[tier].nodes & ~tiers.fast_nodes)
            tiers.bind_mappings = true;
    for_each_mapping (mapping, 0, ADDRESS_END)
        range_place(mapping.start, mapping.end);
    return 0;
}

static const char *unfit_for_signals(void)
{
    if (!config.host.wrapped)
        return "libtier was loaded too late to see system calls";
    return config.host.unfit_for_signals;
}

int config_apply_engine(enum engine_choice choice, char error[SETTINGS_ERROR_BYTES])
{
    int result;

    /* A miss is cheapest there, and these programs need nothing that only `uffd` gives. */
    if (choice == ENGINE_AUTO && config.host.is_known_server && !unfit_for_signals() &&
        sigbus_is_possible())
        choice = ENGINE_MPROTECT;
    result = engine_choose(choice, unfit_for_signals(), fault_serve, error);
    if (result)
        return result;
    hold_mode.opens = engine_fails_system_calls();
    hold_mode.needed = engine_fails_system_calls() || !userfault_can_move();
    return 0;
}

static int replace_tiers(struct settings *settings, char error[SETTINGS_ERROR_BYTES])
{
    enum tiering_mode mode = TIERING_ON;
    int result = settings_resolve(settings, &config.topology, error);
    bool paused;

    if (result || (result = runtime_check_room(error)) < 0)
        return result;
    paused = atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_OFF);
    tiering_release_all();
    world_stop_movers();
    world_stop_faults();
    result = config_apply_tiers(settings);
    world_resume();
    if (paused)
        tiers.mode = TIERING_ON;
    if (result)
        snprintf(error, SETTINGS_ERROR_BYTES, "cannot set up the tiers: %s",
                 sys_error_text(result));
    return result;
}

static int change_at_start(const struct setting *setting, const struct settings *next,
                           char error[SETTINGS_ERROR_BYTES])
{
    if (next->engine == config.settings.engine && next->heap == config.settings.heap)
        return 0;
    if (next->heap == config.settings.heap && engine && !background_is_started())
        return config_apply_engine(next->engine, error);
    snprintf(error, SETTINGS_ERROR_BYTES, "%s cannot change once tiering has begun. Set %s instead",
             setting->name, setting_variable(setting).name);
    return -EBUSY;
}

static int set_locked(int domain, const char *name, const char *value,
                      char error[SETTINGS_ERROR_BYTES])
{
    const struct domain_config *own = &config.domains[domain];
    const struct setting *setting = setting_find(name);
    struct settings next = config.settings;
    int result;

    next.fast = own->fast;
    next.policy = own->policy;
    next.slowdown = own->slowdown;
    next.alpha = own->alpha;
    result = settings_set(&next, name, value, &config.topology, error);
    if (result || !setting)
        return result;
    if (domain != DEFAULT_DOMAIN && setting->scope != SCOPE_DOMAIN) {
        snprintf(
            error, SETTINGS_ERROR_BYTES,
            "%s is a setting of the whole process; a domain has fast, policy, slowdown and alpha",
            setting->name);
        return -EINVAL;
    }
    if (setting->scope == SCOPE_START)
        result = change_at_start(setting, &next, error);
    else if (setting == setting_find("tiers"))
        result = replace_tiers(&next, error);
    if (!result)
        domain_configure(domain, &next);
    return result;
}

static long set_guarded(const struct call *call)
{
    const char *name = call->input[0];
    bool of_tiers = setting_find(name) == setting_find("tiers");
    int result;

    if (of_tiers)
        pass_lock();
    map_lock();
    result = set_locked((int)call->arg[0], name, call->input[1], call->output);
    map_unlock();
    if (of_tiers)
        pass_unlock();
    return result;
}

int runtime_set(int domain, const char *name, const char *value, char error[SETTINGS_ERROR_BYTES])
{
    int result;

    vm_init();
    result = (int)guard_call(
        set_guarded, (struct call){.arg = {domain}, .input = {name, value}, .output = error});
    background_start_if_due();
    event_signal(&background_wanted);
    return result;
}

int runtime_set_logged(int domain, const char *name, const char *value)
{
    /* One byte more than is accepted, so that what is cut off here is still refused as too long. */
    char own_name[SETTING_NAME_BYTES + 1];
    char own_value[VALUE_BYTES + 1];
    char error[SETTINGS_ERROR_BYTES];
    int result;

    if (!name || !value)
        return -EINVAL;
    snprintf(own_name, sizeof(own_name), "%s", name);
    snprintf(own_value, sizeof(own_value), "%s", value);
    result = runtime_set(domain, own_name, own_value, error);
    if (result)
        log_warn("%s", error);
    return result;
}

static long create_guarded(const struct call *call)
{
    struct settings settings;
    int number = 1;

    map_lock();
    while (number < MAX_DOMAINS && domains[number].in_use)
        number++;
    if (number < MAX_DOMAINS) {
        struct domain_counters *counters = &domains[number].counters;

        settings = config.settings;
        settings.fast = (struct fast_cap){0};
        domain_configure(number, &settings);
        config.domains[number].generation++;
        memcpy(config.domains[number].name, call->input[0], sizeof(config.domains->name));
        for (size_t at = 0; at < sizeof(*counters) / sizeof(counters->faults); at++)
            (&counters->faults)[at] = 0;
        domains[number].in_use = true;
        domain_count = (unsigned)max_u64(domain_count, (unsigned)number + 1);
    }
    map_unlock();
    return number < MAX_DOMAINS ? number : -ENOSPC;
}

int runtime_domain_create(const char *name)
{
    char copy[sizeof(config.domains->name)] = "";

    vm_init();
    snprintf(copy, sizeof(copy), "%s", name ? name : "");
    return (int)guard_call(create_guarded, (struct call){.input = {copy}});
}

static long destroy_guarded(const struct call *call)
{
    map_lock();
    for_each_mapping (mapping, 0, ADDRESS_END)
        if (mapping.domain == call->arg[0])
            range_unmap(mapping.start, mapping.end);
    domains[call->arg[0]].in_use = false;
    map_unlock();
    return 0;
}

void runtime_domain_destroy(int domain)
{
    guard_call(destroy_guarded, (struct call){.arg = {domain}});
}
