#include "cli/preload.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "cli/cli.h"
#include "os/text.h"

/* The kernel's limits on a script's first line, and on scripts that interpret scripts. */
#define SHEBANG_BYTES 256
#define SHEBANG_DEPTH 5

/* The way from the configured bindir to libdir, which stays true when the tree is moved. */
static void add_way_to_libdir(struct text *path)
{
    const char *from = TIER_BINDIR "/";
    const char *to = TIER_LIBDIR "/";
    size_t shared = 0;

    for (size_t i = 0; from[i] && from[i] == to[i]; i++)
        if (from[i] == '/')
            shared = i + 1;
    for (from += shared; *from; from++)
        if (*from == '/')
            text_add(path, "../");
    text_add(path, "%s", to + shared);
}

static char *library_in(const char *base, const char *way)
{
    char *directory = cli_format("%s/%s", base, way);
    char *plain = realpath(directory, NULL);
    char *library = plain ? cli_format("%s/" TIER_SONAME, plain) : NULL;

    free(directory);
    free(plain);
    if (library && access(library, R_OK) == 0)
        return library;
    free(library);
    return NULL;
}

char *preload_find_library(void)
{
    char *home = realpath("/proc/self/exe", NULL);
    char way[PATH_MAX];
    struct text way_text = text_over(way, sizeof(way));
    char *library = NULL;

    if (home) {
        *strrchr(home, '/') = '\0';
        add_way_to_libdir(&way_text);
        library = library_in(home, way);
        if (!library) /* a build tree */
            library = library_in(home, "../../libtier");
        free(home);
    }
    return library ? library : library_in(TIER_LIBDIR, "");
}

static void prepend(const char *variable, const char *item, size_t length)
{
    const char *old = getenv(variable);
    char *list;

    if (old && strcspn(old, ":") == length && strncmp(old, item, length) == 0)
        return;
    list = cli_format("%.*s%s%s", (int)length, item, old && *old ? ":" : "", old ? old : "");
    if (setenv(variable, list, 1) != 0)
        cli_exit(EXIT_FAILURE, "cannot set %s: %s", variable, strerror(errno));
    free(list);
}

void preload_enable(const char *library)
{
    bool has_space = strchr(library, ' ');

    if (strpbrk(library, has_space ? ":;" : ":"))
        cli_exit(EXIT_FAILURE, "the loader would split the path %s; install libtier elsewhere",
                 library);
    /* LD_PRELOAD is split at spaces, and the search path is not. */
    if (has_space) {
        prepend("LD_LIBRARY_PATH", library, (size_t)(strrchr(library, '/') - library));
        library = TIER_SONAME;
    }
    prepend("LD_PRELOAD", library, strlen(library));
}

static bool is_program(const char *path)
{
    struct stat about;

    return stat(path, &about) == 0 && S_ISREG(about.st_mode) && access(path, X_OK) == 0;
}

static bool search_path(const char *program, char path[PATH_MAX])
{
    const char *directory = getenv("PATH");

    if (strchr(program, '/'))
        directory = "";
    else if (!directory)
        directory = "/bin:/usr/bin";
    do {
        struct text text = text_over(path, PATH_MAX);
        int length = (int)strcspn(directory, ":");

        text_add(&text, "%.*s%s%s", length, directory, length ? "/" : "", program);
        if (is_program(path))
            return true;
        directory += length;
    } while (*directory++);
    return false;
}

static const char *privilege_obstacle(const char *path)
{
    struct stat about;

    if (stat(path, &about) != 0)
        return NULL;
    if ((about.st_mode & S_ISUID) && about.st_uid != getuid())
        return "is set-user-ID";
    if ((about.st_mode & S_ISGID) && about.st_gid != getgid())
        return "is set-group-ID";
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return "has file capabilities";
    return NULL;
}

static const char *elf_obstacle(int fd)
{
    Elf64_Ehdr header;
    Elf64_Phdr segment;

    if (pread(fd, &header, sizeof(header), 0) != sizeof(header) ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    if (header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_machine != CPU_ELF_MACHINE)
        return "is not an " CPU_NAME " program";
    for (unsigned i = 0; i < header.e_phnum; i++) {
        off_t offset = (off_t)(header.e_phoff + i * sizeof(segment));
        char loader[PATH_MAX] = "";

        if (pread(fd, &segment, sizeof(segment), offset) != sizeof(segment))
            return NULL;
        if (segment.p_type != PT_INTERP)
            continue;
        if (pread(fd, loader, sizeof(loader) - 1, (off_t)segment.p_offset) < 0)
            return NULL;
        return strstr(loader, "ld-musl") ? "is built for musl, not glibc" : NULL;
    }
    return "is statically linked";
}

/* If the file is a script, replaces `path` with its interpreter's. */
static bool follow_script(int fd, char path[PATH_MAX])
{
    char line[SHEBANG_BYTES + 1] = "";
    const char *interpreter = line + strlen("#!");
    struct text text;

    if (pread(fd, line, SHEBANG_BYTES, 0) < 0 || strncmp(line, "#!", strlen("#!")) != 0)
        return false;
    interpreter += strspn(interpreter, " \t");
    text = text_over(path, PATH_MAX);
    text_add(&text, "%.*s", (int)strcspn(interpreter, " \t\n"), interpreter);
    return true;
}

const char *preload_obstacle(const char *program)
{
    char path[PATH_MAX];

    if (!search_path(program, path))
        return NULL;
    for (unsigned depth = 0; depth < SHEBANG_DEPTH; depth++) {
        int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        bool is_script = fd >= 0 && follow_script(fd, path);
        const char *obstacle = fd < 0 || is_script ? NULL : elf_obstacle(fd);

        if (fd >= 0)
            close(fd);
        if (!is_script)
            return obstacle ? obstacle : privilege_obstacle(path);
    }
    return NULL;
}
