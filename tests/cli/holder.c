/*
 * An ordinary program with a heap of text, for the command to act on. It says "ready PID", and then
 * answers each line of input: "verify" reads the heap back, "confine" applies the last two options,
 * and "fork" hands over to a child.
 *
 *     holder MIB [name=TEXT] [hot=MIB] [noise] [shared] [listen] [chroot=DIRECTORY] [user=UID]
 */
#include <grp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <unistd.h>

#include "support/cold.h"

static const char *option(char **arguments, const char *prefix)
{
    for (; *arguments; arguments++)
        if (strncmp(*arguments, prefix, strlen(prefix)) == 0)
            return *arguments + strlen(prefix);
    return NULL;
}

static size_t number(const char *text)
{
    return text ? strtoul(text, NULL, 10) : 0;
}

static void require(bool fine, const char *what)
{
    if (!fine) {
        perror(what);
        exit(1);
    }
}

static void confine(char **arguments)
{
    const char *root = option(arguments, "chroot=");
    uid_t user = (uid_t)number(option(arguments, "user="));

    require(!root || (chroot(root) == 0 && chdir("/") == 0), "chroot");
    require(!user || (setgroups(0, NULL) == 0 && setgid(user) == 0 && setuid(user) == 0), "setuid");
    puts("confined");
}

/* As a server does. Binding to no name gives an abstract one of the kernel's choice. */
static void listen_somewhere(void)
{
    struct sockaddr address = {.sa_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    /* Without any heap, libtier would have no reason to start. */
    void *volatile block = malloc(1);

    require(fd >= 0 && bind(fd, &address, sizeof(address.sa_family)) == 0 && listen(fd, 1) == 0,
            "listen");
    free(block);
}

int main(int count, char **arguments)
{
    size_t bytes = number(count > 1 ? arguments[1] : "1") << 20;
    size_t hot_bytes = number(option(arguments, "hot=")) << 20;
    bool shared = option(arguments, "shared");
    char *heap = shared
                     ? mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0)
                     : malloc(bytes + !bytes);
    char line[16];

    require(heap && heap != MAP_FAILED, "allocating");
    fill_text(heap, bytes, 1);
    if (option(arguments, "noise"))
        require(getrandom(heap, bytes, 0) == (ssize_t)bytes, "getrandom");
    if (option(arguments, "name="))
        prctl(PR_SET_NAME, option(arguments, "name="));
    if (option(arguments, "listen"))
        listen_somewhere();
    setlinebuf(stdout);
    printf("ready %d\n", getpid());
    for (;;) {
        while (poll(&(struct pollfd){.events = POLLIN}, 1, hot_bytes ? 20 : -1) == 0)
            for (size_t at = 0; at < hot_bytes; at += page_bytes())
                (void)((volatile char *)heap)[at];
        if (!fgets(line, sizeof(line), stdin))
            break;
        if (strcmp(line, "verify\n") == 0)
            puts(is_text(heap, bytes, 1) ? "intact" : "changed");
        else if (strcmp(line, "confine\n") == 0)
            confine(arguments);
        else if (fork() == 0)
            printf("ready %d\n", getpid());
        else
            _exit(0);
    }
    if (!shared)
        free(heap);
    return 0;
}
