/* Just enough of NFS version 3 (RFC 1813) to read one file, at a pace that the test sets. */
#pragma once

#define NFS_FILE "/nfs/file"
#define NFS_FILE_BYTES (64 << 10)
#define NFS_FILE_BYTE 'N'

/* Starts the server in a child, on the loopback, and mounts it. */
void nfs_start(void);
void nfs_stop(void);

/* Each READ is answered only after these two calls. */
void nfs_await_read(void);
void nfs_answer_read(void);
