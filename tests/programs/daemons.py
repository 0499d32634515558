"""Servers, on loopback. As root, each drops its privileges in its own way."""

import ftplib
import io
import socket
import struct
import textwrap
import zlib

from session import LINE, LINES, NOBODY, PATIENCE_S, program, wait_until

PAGE = LINE * 300
MODULES = "/usr/lib/apache2/modules"


def if_root(session, text):
    return text if session.user == 0 else ""


def fetch(session, path="/page"):
    bodies = {session.ask(f"GET {path} HTTP/1.0\r\n\r\n".encode()).partition(b"\r\n\r\n")[2]
              for _ in range(30)}
    assert len(bodies) == 1 and LINE.encode() in min(bodies), f"{bodies!r:.200}"
    return bodies


def resolve(session, numbers):
    answers = []
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(PATIENCE_S)
        for number in numbers:
            name = b"h%d" % number
            client.sendto(struct.pack("!6HB", 1, 0x100, 1, 0, 0, 0, len(name)) + name
                          + b"\4test\0\0\1\0\1", ("127.0.0.1", session.port))
            answers.append(client.recv(512)[-4:])
    assert answers == [bytes([10, 0, number // 256, number % 256]) for number in numbers]
    return answers


def hosts(form, count):
    return "".join(form.format(f"10.0.{n // 256}.{n % 256}", f"h{n}.test") for n in range(count))


@program(quick=True)
def dnsmasq(session):
    session.serve("dnsmasq", "-k", "-C", "/dev/null", "-R", "-h", "-z", "-a", "127.0.0.1", "-p",
                  session.port, "-x", session.directory / "pid", "-8", "/dev/null",
                  "-H", session.write("hosts", hosts("{} {}\n", 2000)))
    return resolve(session, range(0, 2000, 20))


@program
def unbound(session):
    server = session.serve("unbound", "-d", "-c", session.write("conf", f"""server:
        interface: 127.0.0.1@{session.port}
        username: "{if_root(session, 'nobody')}"
        chroot: ""
        directory: "{session.directory}"
        pidfile: ""
        use-syslog: no
        num-threads: 2
        module-config: "iterator"
        do-ip6: no
        local-zone: "." static
        """ + hosts('local-data: "{1} A {0}"\n', LINES)))
    resolve(session, [1])
    session.let_heap_shrink(server)
    return resolve(session, range(0, LINES, 500))


@program
def redis(session):
    server = session.serve("redis-server", "--bind", "127.0.0.1", "--port", session.port,
                           "--enable-debug-command", "yes", "--logfile", "log", "--save", "")
    session.ask(b"debug populate %d key 700\r\n" % LINES, b"\r\n")
    session.let_heap_shrink(server)
    return session.ask(b"debug digest\r\n", b"\r\n")


@program
def memcached(session):
    server = session.serve("memcached", "-l", "127.0.0.1", "-p", session.port, "-u", "nobody")
    session.ask("".join(f"set k{n} 0 0 {len(LINE)} noreply\r\n{LINE}\r\n"
                        for n in range(LINES)).encode() + b"quit\r\n")
    session.let_heap_shrink(server)
    return session.ask(b"get " + b" ".join(b"k%d" % n for n in range(0, LINES, 99)) + b"\r\n",
                       b"END\r\n")


@program
def beanstalkd(session):
    server = session.serve("beanstalkd", "-l", "127.0.0.1", "-p", session.port,
                           *if_root(session, "-u nobody").split())
    job = f"put 0 0 60 {len(LINE) * 50}\r\n{LINE * 50}\r\n".encode()
    session.ask(job * (LINES // 50) + b"quit\r\n")
    session.let_heap_shrink(server)
    return zlib.crc32(session.ask(b"reserve\r\n" * 200 + b"quit\r\n"))


def packet(kind, body):
    """Of MQTT, for a body of 128 bytes to 16 KiB, or a shorter one."""
    size = bytes([len(body)] if len(body) < 128 else [len(body) % 128 + 128, len(body) // 128])
    return bytes([kind]) + size + body


@program
def mosquitto(session):
    server = session.serve("mosquitto", "-c", session.write(
        "conf", f"listener {session.port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n"))
    hello, ping = packet(0x10, b"\0\4MQTT\4\2\0\0\0\1c"), packet(0xC0, b"")
    session.ask(hello + b"".join(packet(0x31, b"\0\4%04d" % n + LINE.encode() * 10)
                                 for n in range(LINES // 10)) + ping, b"\xd0\0")
    session.let_heap_shrink(server)
    return session.ask(hello + packet(0x82, b"\0\1\0\4" + b"0123\0"), LINE.encode() * 10)


@program
def nginx(session):
    session.write("page", PAGE)
    paths = "".join(f"{kind}_temp_path {session.directory}/{kind};"
                    for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    session.serve("nginx", "-e", "stderr", "-c", session.write("conf", f"""
        daemon off; worker_processes 3; pid {session.directory}/pid; events {{}}
        http {{ access_log off; {paths}
                server {{ listen 127.0.0.1:{session.port}; root {session.directory}; }} }}"""))
    return fetch(session)


@program
def lighttpd(session):
    session.write("page", PAGE)
    session.serve("lighttpd", "-D", "-f", session.write("conf", f"""
        server.bind = "127.0.0.1"
        server.port = {session.port}
        server.document-root = "{session.directory}"
        {if_root(session, 'server.username = "nobody"')}
        """))
    return fetch(session)


@program
def apache(session):
    session.write("page", PAGE)
    session.serve("apache2", "-DFOREGROUND", "-d", session.directory,
                  "-f", session.write("conf", f"""
        LoadModule mpm_event_module {MODULES}/mod_mpm_event.so
        LoadModule authz_core_module {MODULES}/mod_authz_core.so
        Listen 127.0.0.1:{session.port}
        ServerName localhost
        DocumentRoot {session.directory}
        DefaultRuntimeDir {session.directory}
        PidFile pid
        ErrorLog log
        User nobody
        Group nogroup
        """))
    return fetch(session)


@program
def haproxy(session):
    session.serve("haproxy", "-db", "-f", session.write("conf", f"""
        global
            nbthread 2
            maxconn 100
            {if_root(session, 'user nobody')}
            {if_root(session, f'chroot {session.directory}')}
        frontend pages
            mode http
            timeout client 1m
            bind 127.0.0.1:{session.port}
            http-request return content-type text/plain string "{LINE}"
"""))
    return fetch(session)


@program
def uwsgi(session):
    session.serve("uwsgi", "--plugin=python3", "--master", "--processes=3", "--die-on-term",
                  f"--http-socket=127.0.0.1:{session.port}", "--disable-logging",
                  *if_root(session, "--uid=nobody").split(),
                  "--wsgi-file", session.write("a.py", f"""
def application(request, respond):
    respond("200 OK", [])
    return [b"{LINE}" * 300]
"""))
    return fetch(session)


@program
def php_fpm(session):
    session.serve("php-fpm8.2", "-F", "-y", session.write("conf", textwrap.dedent(f"""
        [global]
        error_log = {session.directory}/log
        [pool]
        listen = 127.0.0.1:{session.port}
        user = nobody
        group = nogroup
        pm = static
        pm.max_children = 3
        """)))
    script = session.write("a.php", f'<?php echo md5(mb_strtoupper(str_repeat("{LINE}", 2000)));')
    pairs = b"".join(bytes([len(name), len(value)]) + name + value for name, value in
                     [(b"SCRIPT_FILENAME", script.encode()), (b"REQUEST_METHOD", b"GET")])
    request = b"".join(struct.pack("!BBHHH", 1, kind, 1, len(body), 0) + body for kind, body in
                       [(1, b"\0\1" + bytes(6)), (4, pairs), (4, b""), (5, b"")])
    return {session.ask(request).partition(b"\r\n\r\n")[2][:32] for _ in range(10)} - {b""}


@program
def postgres(session):
    user = session.user or NOBODY
    session.run("initdb", "-N", "-A", "trust", "-U", "test", "data", preload=False, user=user)
    session.serve("postgres", "-D", "data", "-h", "127.0.0.1", "-p", session.port, "-k", "", "-F",
                  user=user)
    client = ["-h", "127.0.0.1", "-p", session.port, "-U", "test", "-d", "postgres"]
    wait_until(lambda: session.start("pg_isready", *client, preload=False).wait() == 0, "it is up")
    return session.run("psql", *client, "-c", "select md5(string_agg(n::text, ' ' order by n desc))"
                       " from generate_series(1, 30000) n")


@program
def sshd(session):
    """The child that reads the network runs under a seccomp filter that kills."""
    session.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "key", preload=False)
    key = session.directory / "key"
    if session.user == 0:
        session.run("mkdir", "-p", "/run/sshd", preload=False)
    session.serve("/usr/sbin/sshd", "-De", "-h", key, "-f", session.write(
        "conf", f"ListenAddress 127.0.0.1:{session.port}\nPidFile none\nAuthorizedKeysFile none\n"))
    found = session.run("ssh-keyscan", "-T", PATIENCE_S, "-t", "ed25519", "-p", session.port,
                        "127.0.0.1")
    return found.split()[2] == key.with_suffix(".pub").read_bytes().split()[1]


@program
def vsftpd(session):
    """Each session is in a jail, under a seccomp filter that kills."""
    (session.directory / "jail").mkdir()
    session.write("jail/page", PAGE)
    session.serve("vsftpd", session.write("conf", "\n".join([
        "listen=YES", "listen_address=127.0.0.1", f"listen_port={session.port}",
        "anonymous_enable=YES", "ftp_username=daemon",
        f"anon_root={session.directory}/jail", f"secure_chroot_dir={session.directory}/jail",
        f"run_as_launching_user={'YES' if session.user else 'NO'}", ""])))
    client, page = ftplib.FTP(timeout=PATIENCE_S), io.BytesIO()
    client.connect("127.0.0.1", session.port)
    client.login()
    client.retrbinary("RETR page", page.write)
    client.quit()
    return page.getvalue()


@program
def rsync(session):
    session.write("page", PAGE)
    session.serve("sh", "-c", 'exec rsync "$@" </dev/null', "sh", "--daemon", "--no-detach",
                  "--address=127.0.0.1", f"--port={session.port}", "--config", session.write(
                      "conf", f"use chroot = {session.user == 0}\nlog file = /dev/null\n"
                      f"[files]\npath = {session.directory}\n"))
    session.run("rsync", "-z", f"rsync://127.0.0.1:{session.port}/files/page", "copy")
    return (session.directory / "copy").read_text()


@program
def socat(session):
    session.serve("socat", f"TCP-LISTEN:{session.port},bind=127.0.0.1,fork"
                  + if_root(session, ",su=nobody"), "PIPE")
    return {session.ask(LINE.encode() + b"\n", b"\n") for _ in range(10)} - {b""}
