"""Each way of docs/install.md, outside the checkout."""

import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

from common import BUILD, MIB, SOURCE, Case, main, rss_bytes, run, wait_until
from links import broken_links

CONSUMER = """project('consumer', 'c', 'cpp')
executable('shared', 'advise.c', dependencies: dependency('tier'))
executable('static', 'allocator.cpp', dependencies: dependency('tier', static: true))
"""
CMAKE_CONSUMER = """cmake_minimum_required(VERSION 3.10)
project(consumer C)
find_package(tier 99 QUIET)
if(tier_FOUND)
  message(FATAL_ERROR "a later version than the installed one was accepted")
endif()
find_package(tier 0.1 REQUIRED)
add_executable(shared advise.c)
target_link_libraries(shared tier::tier)
add_executable(static advise.c)
target_link_libraries(static tier::static)
"""
REDIS_VALUES = 600


def only(paths):
    path, = paths
    return path


class Installed(Case):
    def setUp(self):
        self.work = self.scratch()

    def repository(self):
        """The source as it is now, committed or not."""
        path = self.work / "repository"
        path.mkdir()
        git = ["git", "-C", path, "-c", "user.name=test", "-c", "user.email=test@localhost",
               "-c", "commit.gpgsign=false"]
        run(*git, "init")
        run(*git, f"--work-tree={SOURCE}", "add", "--all")
        run(*git, "commit", "--message=Snapshot")
        run(*git, "checkout", ".")
        return path

    def check_example(self, program, static, env=None):
        self.assertEqual("libtier.so" not in run("readelf", "-d", program).stdout, static)
        output = run(program, env=env).stdout
        self.assertRegex(output, r"is in tier [1-9]")
        self.assertIn("reads back", output)

    def check_linking(self, root):
        package = only(root.rglob("tier.pc"))
        env = {"PKG_CONFIG_PATH": str(package.parent), "PKG_CONFIG_SYSROOT_DIR": str(root),
               "LD_LIBRARY_PATH": str(package.parents[1])}

        def flags(*options):
            return run("pkg-config", "--cflags", "--libs", *options, "tier", env=env).stdout.split()

        program = self.work / "program"
        for compiler, source in [(["cc", "-std=c11"], "advise.c"), (["c++"], "allocator.cpp")]:
            build = [*compiler, "-O1", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-o", program,
                     SOURCE / "examples" / source]
            run(*build, *flags())
            self.check_example(program, False, env)
            run(*build, "-Wl,-Bstatic", *flags("--static"), "-Wl,-Bdynamic")
            self.check_example(program, True)
        run("cc", "-static", SOURCE / "examples/advise.c", "-o", program, *flags("--static"),
            code=1)

    def check_redis(self, tier, root):
        path = self.work / "socket"
        server = self.enterContext(subprocess.Popen(
            [tier, "run", "--fast", "8M", "--", "redis-server", "--port", "0", "--unixsocket", path,
             "--save", ""], cwd=self.work, stdout=subprocess.DEVNULL))
        self.addCleanup(server.kill)
        client = self.enterContext(socket.socket(socket.AF_UNIX))
        wait_until(lambda: client.connect_ex(str(path)) == 0, "Redis listens")
        replies = self.enterContext(client.makefile("rb"))
        text = b"".join(file.read_bytes() for file in sorted(SOURCE.glob("libtier/*/*.c")))
        values = [text[key * 97:][:MIB // 8] for key in range(REDIS_VALUES)]

        for key, value in enumerate(values):
            client.sendall(b"*3\r\n$3\r\nSET\r\n$4\r\n%04d\r\n$%d\r\n%s\r\n"
                           % (key, len(value), value))
            self.assertEqual(replies.readline(), b"+OK\r\n")
        wait_until(lambda: rss_bytes(server.pid) < sum(map(len, values)), "Redis is tiered")
        self.assertIn(f" {root}/", run("grep", "libtier.so", f"/proc/{server.pid}/maps").stdout)
        self.assertTrue(json.loads(run(tier, "stat", server.pid, "--json").stdout)["demotions"])
        for key, value in enumerate(values):
            client.sendall(b"GET %04d\r\n" % key)
            self.assertTrue(replies.read(int(replies.readline()[1:]) + 2)[:-2] == value, key)


class Configure(Installed):
    def test_without_the_libraries_of_the_tests(self):
        """pkg-config sees only the packages that docs/install.md lists."""
        packages, build = self.work / "pkgconfig", self.work / "build"
        packages.mkdir()
        for name in ["jemalloc", "liblz4", "libzstd", "libdeflate"]:
            shutil.copy(run("pkg-config", "--path", name).stdout.strip(), packages)
        env = {"PKG_CONFIG_LIBDIR": str(packages), "PKG_CONFIG_PATH": ""}
        self.assertRegex(run("meson", "setup", build, SOURCE, env=env).stdout,
                         "Tests *: NO: they need cmocka")
        self.assertEqual(json.loads(run("meson", "introspect", "--tests", build).stdout), [])
        self.assertIn("The tests cannot be built: they need cmocka",
                      run("meson", "setup", "--reconfigure", "-Dtests=true", build, SOURCE,
                          env=env, code=1).stdout)


class Prefix(Installed):
    def test_install(self):
        root = self.work / "staged"
        run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", root)
        self.check_linking(root)
        for name in ["tier.1", "tier_domain_map.3"]:
            self.assertIn(".SH SYNOPSIS", only(root.rglob(name)).read_text())
        moved = root.rename(self.work / "moved, with spaces")
        self.check_redis(only(moved.rglob("bin/tier")), moved)

    def test_cmake(self):
        if not shutil.which("cmake"):
            self.skipTest("CMake is not installed")
        root, build = self.work / "staged with spaces", self.work / "build"
        run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", root)
        (self.work / "CMakeLists.txt").write_text(CMAKE_CONSUMER)
        shutil.copy(SOURCE / "examples/advise.c", self.work)
        prefix = only(root.rglob("bin/tier")).parents[1]
        run("cmake", "-G", "Ninja", "-S", self.work, "-B", build, f"-DCMAKE_PREFIX_PATH={prefix}")
        run("cmake", "--build", build)
        self.check_example(build / "shared", False)
        self.check_example(build / "static", True)


class Package(Installed):
    def test_deb_from_the_tarball(self):
        if not shutil.which("dh"):
            self.skipTest("debhelper is not installed")
        build, root = self.work / "build", self.work / "root"
        run("meson", "setup", build, self.repository(), "-Dtests=false")
        run("meson", "dist", "-C", build, "--no-tests")
        run("tar", "-xf", only(build.glob("meson-dist/*.tar.xz")), cwd=self.work)
        tree = only(self.work.glob("libtier-*"))
        run("dpkg-buildpackage", "--build=binary", "--no-sign", cwd=tree,
            env={"DEB_BUILD_OPTIONS": f"noautodbgsym parallel={os.cpu_count()}"})
        package = only(self.work.glob("libtier_*.deb"))
        self.assertEqual(package.name.split("_")[1], tree.name.removeprefix("libtier-"))
        self.assertIn("jemalloc (= ", run("dpkg-deb", "--field", package, "Built-Using").stdout)
        shutil.rmtree(tree)
        run("dpkg-deb", "-x", package, root)
        self.assertTrue((root / "usr/share/doc/libtier/examples/systemd/memcached.conf").exists())
        self.assertTrue((root / "usr/share/doc/libtier/README.md").exists())
        self.assertEqual(broken_links(root / "usr/share/doc/libtier"), [])
        self.check_linking(root)
        self.check_redis(root / "usr/bin/tier", root)


class Bundle(Installed):
    def test_works_where_it_is_copied(self):
        run(SOURCE / "scripts/bundle", self.work / "bundle")
        moved = Path(shutil.copytree(self.work / "bundle", self.work / "elsewhere"))
        shutil.rmtree(self.work / "bundle")
        for name in ["lib/libtier.so", "bin/tier"]:
            needed = re.findall(r"NEEDED.*\[(.*)\]", run("readelf", "-d", moved / name).stdout)
            self.assertEqual({name for name in needed if not name.startswith("ld-linux")},
                             {"libc.so.6", "libm.so.6"})
        self.check_redis(moved / "bin/tier", moved)


class Subproject(Installed):
    def test_from_a_copy_of_the_source(self):
        project = self.work / "consumer"
        (project / "subprojects").mkdir(parents=True)
        (project / "meson.build").write_text(CONSUMER)
        run("git", "clone", "--quiet", self.repository(), project / "subprojects/tier")
        for name in ["advise.c", "allocator.cpp"]:
            shutil.copy(SOURCE / "examples" / name, project)
        run("meson", "setup", "build", "--force-fallback-for=tier", "-Ddebug=false", cwd=project)
        run("ninja", "-C", "build", cwd=project)
        self.check_example(project / "build/shared", False)
        self.check_example(project / "build/static", True)
        self.check_redis(project / "build/subprojects/tier/libtier/cli/tier", project)


if __name__ == "__main__":
    main()
