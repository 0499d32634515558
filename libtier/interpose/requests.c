#include "interpose/requests.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/futex.h>
#include <linux/kvm.h>
#include <linux/nvme_ioctl.h>
#include <linux/sockios.h>
#include <linux/vfio.h>
#include <net/if.h>
#include <scsi/sg.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include "engine/hazards.h"
#include "interpose/shape.h"
#include "vm/vm.h"

/* An ethtool reply gives its size in a way of its own for each command. Tables fit in this. */
#define ETHTOOL_BYTES (256 * KIB)

/* glibc's struct __spawn_action, which is private: a tag, numbers and perhaps a path. */
#define SPAWN_ACTION_BYTES 32

/* The argument as a `type`, or NULL if it cannot be read. */
#define OPEN_AS(type)                                                                              \
    (user_open(user, argument, sizeof(type), HOLD_WRITE) ? (type *)argument : NULL)

static void hold_scsi(struct user *user, const struct sg_io_hdr *command)
{
    const struct iovec *vector = command->dxferp;

    user_hold(user, command->cmdp, command->cmd_len, HOLD_READ);
    user_hold(user, command->sbp, command->mx_sb_len, HOLD_WRITE);
    if (!command->iovec_count)
        user_hold(user, command->dxferp, command->dxfer_len, HOLD_WRITE);
    else if (user_open(user, vector, command->iovec_count * sizeof(*vector), HOLD_READ))
        for (unsigned i = 0; i < command->iovec_count; i++)
            user_hold(user, vector[i].iov_base, vector[i].iov_len, HOLD_WRITE);
}

/* Requests that reach further than a page from their argument, or do not state its size. */
static void hold_known_ioctl(struct user *user, unsigned request, const void *argument)
{
    if (request == SIOCGIFCONF) {
        const struct ifconf *list = OPEN_AS(const struct ifconf);

        if (list && list->ifc_len > 0)
            user_hold(user, list->ifc_buf, (size_t)list->ifc_len, HOLD_WRITE);
    } else if (request == SIOCETHTOOL || request == SIOCSHWTSTAMP || request == SIOCGHWTSTAMP) {
        const struct ifreq *interface = OPEN_AS(const struct ifreq);

        if (interface)
            user_hold(user, interface->ifr_data, ETHTOOL_BYTES, HOLD_WRITE);
    } else if (request == FS_IOC_FIEMAP) {
        const struct fiemap *map = OPEN_AS(const struct fiemap);

        if (map)
            user_hold(user, map->fm_extents, map->fm_extent_count * sizeof(map->fm_extents[0]),
                      HOLD_WRITE);
    } else if (request == SG_IO) {
        const struct sg_io_hdr *command = OPEN_AS(const struct sg_io_hdr);

        if (command)
            hold_scsi(user, command);
    } else if (request == NVME_IOCTL_ADMIN_CMD || request == NVME_IOCTL_IO_CMD) {
        const struct nvme_passthru_cmd *command = OPEN_AS(const struct nvme_passthru_cmd);

        if (command)
            user_hold(user, (void *)command->addr, command->data_len, HOLD_WRITE);
    } else if (request == KVM_SET_USER_MEMORY_REGION) {
        const struct kvm_userspace_memory_region *region =
            OPEN_AS(const struct kvm_userspace_memory_region);

        if (region)
            vm_pin((void *)region->userspace_addr, region->memory_size);
    } else if (request == VFIO_IOMMU_MAP_DMA) {
        const struct vfio_iommu_type1_dma_map *map = OPEN_AS(const struct vfio_iommu_type1_dma_map);

        hazards_note(HAZARD_PINS);
        if (map)
            vm_pin((void *)map->vaddr, map->size);
    }
}

void request_hold_ioctl(struct user *user, unsigned request, const void *argument)
{
    user_hold(user, argument, PATH_MAX, HOLD_WRITE);
    if (_IOC_DIR(request) != _IOC_NONE && _IOC_SIZE(request) >= sizeof(void *))
        shape_hold_linked(user, argument, _IOC_SIZE(request));
    hold_known_ioctl(user, request, argument);
}

void request_hold_filter(struct user *user, const struct sock_fprog *filter)
{
    if (user_open(user, filter, sizeof(*filter), HOLD_READ))
        user_hold(user, filter->filter, filter->len * sizeof(*filter->filter), HOLD_READ);
}

void request_hold_socket_option(struct user *user, int level, int name, const void *value)
{
    if (level == SOL_SOCKET && (name == SO_ATTACH_FILTER || name == SO_ATTACH_REUSEPORT_CBPF))
        request_hold_filter(user, value);
}

void request_hold_spawn_actions(struct user *user, const posix_spawn_file_actions_t *actions)
{
    if (user_open(user, actions, sizeof(*actions), HOLD_READ) && actions->__used > 0)
        shape_hold_linked(user, actions->__actions, (size_t)actions->__used * SPAWN_ACTION_BYTES);
}

static void hold_futex_word(struct user *user, void *word)
{
    if (!hold_is_managed(word))
        return;
    user->hold.kind = HOLD_OPEN;
    user_hold(user, word, sizeof(int), HOLD_WRITE);
    /* A page that was never touched is open, and yet its first use may be a fault of ours. */
    if (!hold_mode.opens)
        sys(SYS_madvise, align_down((uintptr_t)word, page_size), page_size, MADV_POPULATE_WRITE);
}

void request_hold_futex(struct user *user, int operation, void *word, void *second_word)
{
    switch (operation & FUTEX_CMD_MASK) {
    case FUTEX_LOCK_PI:
    case FUTEX_LOCK_PI2:
    case FUTEX_TRYLOCK_PI:
    case FUTEX_UNLOCK_PI:
        hold_futex_word(user, word);
        break;
    case FUTEX_WAKE_OP:
    case FUTEX_WAIT_REQUEUE_PI:
    case FUTEX_CMP_REQUEUE_PI:
        hold_futex_word(user, second_word);
        break;
    default:
        break;
    }
}

/* Whether the engine keeps the request's buffers safe by itself. */
static bool needs_no_pin(const struct iocb *block)
{
    bool reads =
        block->aio_lio_opcode == IOCB_CMD_PREAD || block->aio_lio_opcode == IOCB_CMD_PREADV;

    return !hold_is_needed() && (!reads || hazards_file_pins((int)block->aio_fildes));
}

static void pin_buffers(struct user *user, const struct iocb *block)
{
    const struct iovec *vector = (const struct iovec *)block->aio_buf;

    switch (block->aio_lio_opcode) {
    case IOCB_CMD_PREAD:
    case IOCB_CMD_PWRITE:
        vm_pin((const void *)block->aio_buf, block->aio_nbytes);
        break;
    case IOCB_CMD_PREADV:
    case IOCB_CMD_PWRITEV:
        if (block->aio_nbytes <= IOV_MAX &&
            user_open(user, vector, block->aio_nbytes * sizeof(*vector), HOLD_READ))
            for (size_t i = 0; i < block->aio_nbytes; i++)
                vm_pin(vector[i].iov_base, vector[i].iov_len);
        break;
    default:
        break;
    }
}

void request_hold_iocbs(struct user *user, const struct iocb *const *blocks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (!user_open(user, &blocks[i], sizeof(void *), HOLD_READ) ||
            !user_open(user, blocks[i], sizeof(struct iocb), HOLD_WRITE))
            return;
        if (!needs_no_pin(blocks[i]))
            pin_buffers(user, blocks[i]);
    }
}
