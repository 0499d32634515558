// Fills the JavaScript heap, waits for a line, and prints a digest of the heap.
const rows = [];
for (let id = 0; id < 300000; id++)
    rows.push(JSON.parse(JSON.stringify({id, text: `row ${id} `.repeat(20)})));
console.log("ready");
process.stdin.once("data", () => {
    const digest = require("crypto").createHash("sha256");
    global.gc();
    rows.forEach(row => digest.update(row.id + row.text));
    console.log(digest.digest("hex"), require("child_process").execSync("echo child").toString());
    process.exit(0);
});
