"""Language runtimes. Each script fills a list with strings, pauses, and then adds them up."""

from session import CATALOGUE, LINE, LINES, Program

PYTHON = """
import os, sys, zlib
rows = ["%d {line}" % n for n in range({count})]
print("full", flush=True); sys.stdin.readline()
if os.fork() == 0:
    print(zlib.crc32("".join(rows[::7]).encode()), flush=True); os._exit(0)
os.wait(); print(sum(zlib.crc32(row.encode()) for row in rows))
"""

LUA = """
local rows, sum = {{}}, 0
for n = 1, {count} do rows[n] = n .. " {line}" end
print("full") io.stdout:flush() io.read()
for n, row in ipairs(rows) do sum = sum + row:byte(n % 600 + 1) * n end
print(sum)
"""

# The command, the file's name, and the script.
SCRIPTS = {
    "python": ("python3", "s.py", PYTHON),
    "pypy": ("pypy3", "s.py", PYTHON),
    "lua": ("lua5.4", "s.lua", LUA),
    "luajit": ("luajit", "s.lua", LUA),
    "perl": ("perl", "s.pl", """
        use Digest::MD5 'md5_hex'; $| = 1; my @rows; push @rows, "$_ {line}" for 1 .. {count};
        print "full\\n"; <STDIN>; print md5_hex(@rows);"""),
    "php": ("php", "s.php", """<?php
        for ($n = 0; $n < {count}; $n++) $rows[] = mb_strtoupper("$n {line}");
        echo "full\\n"; fgets(STDIN); echo array_sum(array_map("crc32", $rows));"""),
    "ruby": ("ruby", "s.rb", """
        require "zlib"; rows = (1..{count}).map {{ |n| "#{{n}} {line}" }}
        puts "full"; $stdout.flush; $stdin.gets; GC.start
        puts rows.sum {{ |r| Zlib.crc32(r) }}"""),
    "tcl": ("tclsh", "s.tcl", """
        for {{set n 0}} {{$n < {count}}} {{incr n}} {{lappend rows "$n {line}"}}
        puts full; flush stdout; gets stdin
        foreach row $rows {{incr sum [zlib crc32 $row]}}; puts $sum"""),
    "gawk": ("gawk -f", "s.awk", """BEGIN {{
        for (n = 0; n < {count}; n++) rows[n] = n " {line}"
        print "full"; fflush(); getline
        for (n in rows) sum += index(rows[n], "lazy") * rows[n]; print sum }}"""),
    "bash": ("bash", "s.sh", """
        for ((n = 0; n < {count}; n++)); do rows[n]="$n {line}"; done
        echo full; read -r; printf %s "${{rows[@]::5000}}" | cksum"""),
    "guile": ("guile --no-auto-compile", "s.scm", """
        (define rows (map (lambda (n) (string-append (number->string n) " {line}")) (iota {count})))
        (display "full\\n") (force-output) (read-char) (gc)
        (display (apply + (map (lambda (row) (string-hash row 65521)) rows)))"""),
    "sbcl": ("sbcl --script", "s.lisp", """
        (defvar *rows* (loop for n below 2000 collect
                         (concatenate 'string (princ-to-string n) " {line}")))
        (write-line "full") (finish-output) (read-line)
        (print (/ (reduce '+ *rows* :key 'sxhash) 3d0))"""),
    "node": ("node", "s.js", """
        const rows = Array.from({{length: {count}}}, (_, n) => Buffer.from(n + " {line}"));
        console.log("full");
        process.stdin.once("data", () => console.log(rows.reduce(
            (hash, row) => hash.update(row),
            require("crypto").createHash("md5")).digest("hex")));"""),
    "java": ("java -XX:+UseSerialGC -XX:-UsePerfData", "S.java", """
        class S {{ public static void main(String[] unused) throws Exception {{
            var rows = new String[3 * {count}];
            for (int n = 0; n < rows.length; n++) rows[n] = n + " {line}";
            System.out.println("full"); System.in.read();
            System.out.println(java.util.Arrays.hashCode(rows)); }} }}"""),
    "erlang": ("escript", "s.erl", """#!/usr/bin/env escript
        main(_) -> Rows = [list_to_binary([integer_to_list(N), <<" {line}">>])
                           || N <- lists:seq(1, {count})],
            io:format("full~n"), io:get_line(""), io:format("~p~n", [erlang:crc32(Rows)])."""),
    "sqlite": ("sqlite3 -batch :memory: -init", "s.sql", """
        create table rows as select value || ' {line}' as body from generate_series(1, {count});
.shell echo full; read line
        select hex(sha3_query('select * from rows'));"""),
}


def runner(command, name, script):
    def work(session):
        path = session.write(name, script.format(line=LINE, count=LINES))
        # SBCL maps its heap executable, and such memory is not managed.
        return session.script(*command.split(), path, shrinks=name != "s.lisp")
    return work


CATALOGUE += [Program(name, runner(*script), quick=name in ("php", "sbcl"))
              for name, script in SCRIPTS.items()]
